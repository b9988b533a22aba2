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

// CheckCatalogue says whether the names are too long, together, for one catalogue.
func CheckCatalogue(names []string) error {
	if size := len(MarshalCatalogue(names)); size > maxCatalogueSize {
		return fmt.Errorf("the provider's names would take %d bytes in its catalogue; the limit is %d", size, maxCatalogueSize)
	}
	return nil
}

// MarshalCatalogue returns the content of a provider's catalogue: its names in
// order, each without the start that it shares with the one before. It holds
// no versions, so it changes only when a name is added.
func MarshalCatalogue(names []string) []byte {
	b, last := []byte{format}, ""
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		shared := 0
		for shared < min(len(last), 255) && last[shared] == name[shared] {
			shared++
		}
		b = binary.BigEndian.AppendUint16(append(b, byte(shared)), uint16(len(name)-shared))
		b, last = append(b, name[shared:]...), name
	}
	return b
}

// ParseCatalogue calls visit with each name in a catalogue, in order. It may
// have visited some before it finds a fault.
func ParseCatalogue(b []byte, visit func(name string)) error {
	s := cryptobyte.String(b)
	if err := readFormat(&s, "catalogue"); err != nil {
		return err
	}
	for count, last := 0, ""; !s.Empty(); count++ {
		var shared uint8
		var rest cryptobyte.String
		if count == MaxFiles || !s.ReadUint8(&shared) || !s.ReadUint16LengthPrefixed(&rest) || int(shared) > len(last) {
			return fmt.Errorf("%w catalogue at name %d", ErrMalformed, count+1)
		}
		name := last[:shared] + string(rest)
		if name <= last || CheckName(name) != nil {
			return fmt.Errorf("%w catalogue: name %d is invalid or out of order", ErrMalformed, count+1)
		}
		visit(name)
		last = name
	}
	return nil
}
