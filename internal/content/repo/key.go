package repo

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"

	"broadside/certs"
)

// maxKeySize is the size limit of a key file. It leaves room for notes around the key.
const maxKeySize = 16 << 10

var keyMarker = regexp.MustCompile(`-----BEGIN BROADSIDE (CA|PROVIDER) KEY( [0-9]+)?-----|\ABroadside CAL credential `)

// LoadSigner reads a provider's key file.
func LoadSigner(path string) (*certs.Signer, error) {
	signer, err := loadKey(path, certs.ParseSigner)
	if err != nil {
		return nil, withAdvice(err, "Give the file that 'broadside ca issue' wrote")
	}
	return signer, nil
}

func loadKey[K any](path string, parse func([]byte) (*K, error)) (*K, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := readText(f, maxKeySize)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	key, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// containsKey reports whether a file contains a private key. It checks the content and not the
// name, so it also finds copies and the keys of other providers. It recognises every file that
// loadKey could read, and keys of later formats.
func containsKey(r io.Reader) (bool, error) {
	text, err := readText(r, maxKeySize)
	if errors.Is(err, certs.ErrMalformed) {
		return false, nil
	}
	return keyMarker.Match(text), err
}
