package erra

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"broadside/internal/mode"
)

func TestIndexGoesOnWhenTheFilesAreTakenAway(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"127.0.0.9_1", "127.0.0.9_2"} {
		openTestInbox(t, dir, 100).deliver(0, 0, 1, "a")
		if err := os.Remove(filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestDamagedIndexesOverwriteNothing(t *testing.T) {
	in := newTestInbox(t, 100)
	in.deliver(0, 0, 1, "a")
	if err := os.WriteFile(in.indexFile(), []byte("\x00\x00"), 0o600); err != nil {
		t.Fatal(err)
	}
	openTestInbox(t, in.dir, 100).deliver(0, 0, 1, "b")
	expectFiles(t, in.dir, "a", "b")
}

func TestForgottenSourceRepeatsNoIndex(t *testing.T) {
	x, given := indexes{Last: map[netip.Addr]uint64{}}, map[netip.Addr]uint64{}
	for i := range 3 * (maxSources + 10) {
		source := netip.AddrFrom4([4]byte{10, 0, byte(i % (maxSources + 10) >> 8), byte(i % (maxSources + 10))})
		next := x.lastIndex(source) + 1
		x.set(source, next)
		if next <= given[source] || len(x.Last) > maxSources {
			t.Fatalf("%s gets %d after %d, in a table of %d", source, next, given[source], len(x.Last))
		}
		given[source] = next
	}
}

func FuzzIndexes(f *testing.F) {
	f.Add([]byte(`{"format":1,"last":{"10.0.0.1":3},"floor":2}`))
	f.Add([]byte(`{"last":null}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		x, err := parseIndexes(text)
		if errors.Is(err, mode.ErrLaterFormat) {
			return
		}
		x.set(host(1), 7)
		if err != nil || x.lastIndex(host(1)) != 7 || len(x.Last) > maxSources || x.Format != indexFormat {
			t.Fatalf("%+v, %v", x, err)
		}
	})
}
