package certs

import (
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// MaxFiles is how many names, withdrawn ones included, one provider may have.
const MaxFiles = 250_000

const maxCatalogueSize = 32 << 20

// CheckCatalogue returns an error if the names together are too long for one catalogue.
func CheckCatalogue(names []string) error {
	if size := len(MarshalCatalogue(names)); size > maxCatalogueSize {
		return fmt.Errorf("the provider's names would take %d bytes in its catalogue; the limit is %d", size, maxCatalogueSize)
	}
	return nil
}

// MarshalCatalogue returns the content of a provider's catalogue: its file names in sorted
// order. Each name is stored without the prefix that it has in common with the previous
// name. A catalogue holds no versions, so it changes only when a name is added.
func MarshalCatalogue(names []string) []byte {
	b, last := []byte{format}, ""
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		prefixLen := 0
		for prefixLen < min(len(last), 255) && last[prefixLen] == name[prefixLen] {
			prefixLen++
		}
		b = binary.BigEndian.AppendUint16(append(b, byte(prefixLen)), uint16(len(name)-prefixLen))
		b = append(b, name[prefixLen:]...)
		last = name
	}
	return b
}

// ParseCatalogue calls visit with each name in a catalogue, in order. It may have visited
// some names before it returns an error.
func ParseCatalogue(b []byte, visit func(name string)) error {
	s := cryptobyte.String(b)
	if err := readFormat(&s, "catalogue"); err != nil {
		return err
	}
	for count, last := 0, ""; !s.Empty(); count++ {
		var prefixLen uint8
		var rest cryptobyte.String
		if count == MaxFiles || !s.ReadUint8(&prefixLen) || !s.ReadUint16LengthPrefixed(&rest) || int(prefixLen) > len(last) {
			return fmt.Errorf("%w catalogue at name %d", ErrMalformed, count+1)
		}
		name := last[:prefixLen] + string(rest)
		if name <= last || CheckName(name) != nil {
			return fmt.Errorf("%w catalogue: name %d is invalid or out of order", ErrMalformed, count+1)
		}
		visit(name)
		last = name
	}
	return nil
}
