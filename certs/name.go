package certs

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Limits on names. Lengths are in bytes, and the depth is in parts of the path. They
// ensure that a certificate fits in one small frame.
const (
	maxProviderName = 63
	maxName         = 512
	maxNamePart     = 255
	maxNameDepth    = 32
)

// CheckProviderName returns an error if name is not a valid provider name. Few characters
// are allowed, because the name is used in URLs, and as a folder name in repositories on
// any file system, including FAT.
func CheckProviderName(name string) error {
	if name == "" || len(name) > maxProviderName {
		return fmt.Errorf("provider name %q must have 1 to %d characters", name, maxProviderName)
	}
	for i, c := range name {
		inner := i > 0 && i < len(name)-1 && strings.ContainsRune("._-", c)
		if !inner && (c < 'a' || c > 'z') && (c < '0' || c > '9') {
			return fmt.Errorf("provider name %q may hold only lower-case letters a-z and digits, with '.', '_' or '-' between them", name)
		}
	}
	return nil
}

// CheckName returns an error if name is not a valid file name. A valid name is a relative
// path with '/' between its parts, which cannot leave the provider's folder.
func CheckName(name string) error {
	switch {
	case len(name) > maxName:
		return fmt.Errorf("the name has %d bytes; the limit is %d", len(name), maxName)
	case !utf8.ValidString(name):
		return errors.New("the name is not valid UTF-8")
	case strings.ContainsFunc(name, unicode.IsControl):
		return errors.New("the name holds a control character")
	case strings.Count(name, "/") >= maxNameDepth:
		return fmt.Errorf("the name has more than %d parts", maxNameDepth)
	}
	for part := range strings.SplitSeq(name, "/") {
		if part == "" || part == "." || part == ".." {
			return errors.New(`a part of the name is empty, "." or ".."`)
		}
		if len(part) > maxNamePart {
			return fmt.Errorf("a part of the name has %d bytes; the limit is %d", len(part), maxNamePart)
		}
	}
	return nil
}
