package filestore

import (
	"slices"
	"testing"

	"broadside/certs"
)

func TestEachReaderIsToldOfEachChangeOnce(t *testing.T) {
	d, a, b, c := newDevice(t), file("a", 1, "x"), file("b", 1, "y"), file("c", 1, "z")
	expect := func(who string, got []certs.FileID, want ...certs.FileID) {
		t.Helper()
		if !slices.Equal(got, sortIDs(want)) {
			t.Errorf("%s was told of %v, want %v", who, got, want)
		}
	}
	d.install(a)
	reader := d.NewChangeReader()
	d.install(b)
	expect("the store's own reader", d.Changes(), a.FileID(), b.FileID())
	expect("the later reader", reader.Changes(), b.FileID())
	expect("a reader that is up to date", reader.Changes())

	reader.Close()
	d.install(c)
	expect("a closed reader", reader.Changes())
	expect("the store's own reader", d.Changes(), c.FileID())
}
