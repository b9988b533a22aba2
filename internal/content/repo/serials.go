package repo

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// format is the version of the provider list, the manifests, the histories and the CA's serials.
const format = 1

// These are the kinds of file that start with a header line.
const (
	kindProviderList = "repository"
	kindManifest     = "manifest"
	kindSerials      = "serials"
	kindHistory      = "history"
)

const (
	maxHeaderSize  = 64
	maxSerialsSize = 128 * certs.MaxProviders
)

func header(kind string) string { return fmt.Sprintf("broadside %s %d\n", kind, format) }

func checkHeader(line, kind string) error {
	number, ok := strings.CutPrefix(strings.TrimSpace(line), "broadside "+kind+" ")
	got, err := strconv.ParseUint(number, 10, 32)
	switch {
	case !ok || err != nil || got == 0:
		return fmt.Errorf("%w: it does not start with %q", certs.ErrMalformed, strings.TrimSpace(header(kind)))
	case got > format:
		return fmt.Errorf("%s of format %d: %w", kind, got, certs.ErrFormat)
	}
	return nil
}

// withAdvice adds the next step for the user to an error. It adds nothing if the file is of a later
// format. The user must then upgrade, and advice to restore, correct or replace the file would
// destroy it.
func withAdvice(err error, step string) error {
	if errors.Is(err, certs.ErrFormat) {
		return err
	}
	return fmt.Errorf("%w\n%s", err, step)
}

// serials maps each provider to its latest key serial. Both a repository's provider list and a CA's
// serials file have such a table.
type serials map[string]uint32

// ReadProviderList returns the providers in a repository's provider list, in order.
func ReadProviderList(r io.Reader) ([]string, error) {
	table, err := readSerials(r, kindProviderList)
	return slices.Sorted(maps.Keys(table)), err
}

func readSerials(r io.Reader, kind string) (serials, error) {
	// The header is checked first, because a later format may have a different size limit.
	in := bufio.NewReader(r)
	start, err := in.Peek(maxHeaderSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	first, _, _ := strings.Cut(string(start), "\n")
	if err := checkHeader(first, kind); errors.Is(err, certs.ErrFormat) {
		return nil, err
	}
	text, err := readText(in, maxSerialsSize)
	if err != nil {
		return nil, err
	}
	lines := strings.Split(string(text), "\n")
	if err := checkHeader(lines[0], kind); err != nil {
		return nil, err
	}
	table := serials{}
	for i, line := range lines[1:] {
		line = strings.TrimSpace(line)
		if line == "" {
			continue
		}
		name, number, _ := strings.Cut(line, " ")
		serial, err := strconv.ParseUint(number, 10, 32)
		if err != nil || serial == 0 || certs.CheckProviderName(name) != nil || table[name] != 0 {
			return nil, fmt.Errorf("%w: line %d is not a new provider and its key serial", certs.ErrMalformed, i+2)
		}
		if err := table.set(name, uint32(serial)); err != nil {
			return nil, err
		}
	}
	return table, nil
}

func loadSerials(path, kind string) (serials, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	table, err := readSerials(f, kind)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return table, nil
}

func (s serials) set(provider string, serial uint32) error {
	if s[provider] == 0 && len(s) >= certs.MaxProviders {
		return fmt.Errorf("provider %s: the limit of %d providers is reached", provider, certs.MaxProviders)
	}
	s[provider] = serial
	return nil
}

func (s serials) save(path, kind string) error {
	text := []byte(header(kind))
	for _, name := range slices.Sorted(maps.Keys(s)) {
		text = fmt.Appendf(text, "%s %d\n", name, s[name])
	}
	return durable.Replace(path, durable.Public, durable.Bytes(text))
}

// readText reads a text of at most limit bytes. It also accepts a byte-order mark and UTF-16,
// because an editor or a Windows shell may save text that way.
func readText(r io.Reader, limit int) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > limit {
		return nil, fmt.Errorf("%w: it has over %d bytes", certs.ErrMalformed, limit)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	return text, err
}
