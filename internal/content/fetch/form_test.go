package fetch

import (
	"errors"
	"slices"
	"testing"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/filestore"
)

const patch, compressed certs.Form = 1, 2

// Each form has one tree node, block 0, and then 10, 2 or 5 data blocks.
var version = &certs.Signed{Certificate: certs.Certificate{
	Size: 10 * certs.BlockSize, Encodings: []certs.Encoding{{Size: 2 * certs.BlockSize}, {Size: 5 * certs.BlockSize}},
}}

type fakeStore struct {
	have   map[certs.Form]Run
	noRoom []certs.Form
}

func (fakeStore) Forms(*certs.Certificate) []certs.Form {
	return []certs.Form{patch, compressed, certs.Plain}
}

func (s fakeStore) Have(_ *certs.Certificate, form certs.Form) *bitset.BitSet {
	return bitset.New(11).FlipRange(uint(s.have[form].First), uint(s.have[form].End))
}

func (s fakeStore) BeginForm(_ *certs.Signed, form certs.Form) (*filestore.Incoming, error) {
	if slices.Contains(s.noRoom, form) {
		return nil, filestore.ErrNoRoom
	}
	return new(filestore.Incoming), nil
}

func TestWhichFormIsBegun(t *testing.T) {
	all := AllForms(&version.Certificate)
	part := func(form certs.Form, first, end uint32) Holding {
		return Holding{Form: form, Runs: []Run{{first, end}}}
	}
	for name, c := range map[string]struct {
		store  fakeStore
		source []Holding
		skip   []certs.Form
		want   certs.Form
		err    error
	}{
		"the cheapest":                   {source: all, want: patch},
		"not one that is to be skipped":  {source: all, skip: []certs.Form{patch}, want: compressed},
		"the file if only that fits":     {store: fakeStore{noRoom: []certs.Form{patch, compressed}}, source: all, want: certs.Plain},
		"none fits":                      {store: fakeStore{noRoom: []certs.Form{0, 1, 2}}, source: all, err: filestore.ErrNoRoom},
		"a whole form before a part":     {source: []Holding{part(patch, 1, 2), all[compressed]}, want: compressed},
		"a part that completes its form": {store: fakeStore{have: map[certs.Form]Run{patch: {2, 3}}}, source: []Holding{part(patch, 1, 2), all[compressed]}, want: patch},
		"a part if there is no more":     {source: []Holding{part(certs.Plain, 1, 4)}, want: certs.Plain},
		"an encoding that is here":       {store: fakeStore{have: map[certs.Form]Run{patch: {1, 3}}}, source: all[:1], want: patch},
		"only blocks that are here":      {store: fakeStore{have: map[certs.Form]Run{0: {1, 6}}}, source: []Holding{part(certs.Plain, 2, 5)}, err: ErrNothingNew},
		"the file waits for a commit":    {store: fakeStore{have: map[certs.Form]Run{0: {1, 11}}}, source: []Holding{part(certs.Plain, 2, 5)}, err: filestore.ErrHeld},
	} {
		in, chosen, err := BeginCheapest(c.store, version, c.source, c.skip...)
		if !errors.Is(err, c.err) || chosen.Form != c.want || (in == nil) == (err == nil) {
			t.Errorf("%s: got form %d and %v, want form %d and %v", name, chosen.Form, err, c.want, c.err)
		}
	}
}
