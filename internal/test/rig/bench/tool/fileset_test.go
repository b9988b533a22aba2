package tool

import (
	"os"
	"path/filepath"
	"testing"
)

func TestCompleteChecksContent(t *testing.T) {
	set, err := NewUpdate(t.TempDir(), "maps", 8, 1000)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := set.Complete(set.Old); err == nil {
		t.Error("the old version passed for the new")
	}
	if err := os.Truncate(filepath.Join(set.Old, set.Changed), 999); err != nil {
		t.Fatal(err)
	}
	if n, err := set.Complete(set.Old); n != 3 || err != nil {
		t.Errorf("%d complete, %v; want 3 of 4", n, err)
	}
}

func TestHolesAreNotContent(t *testing.T) {
	const size = 1_000_000
	set, err := NewFileSet(t.TempDir(), "maps", 1, size)
	if err == nil {
		err = os.Truncate(filepath.Join(set.Dir, set.Names[0]), 3*size)
	}
	if err != nil {
		t.Fatal(err)
	}
	if n, err := contentIn(set.Dir); n < size-300 || n > size+300 || err != nil {
		t.Errorf("%d bytes, %v; want about %d", n, err, size)
	}
}
