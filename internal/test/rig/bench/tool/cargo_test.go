package tool

import (
	"os"
	"path/filepath"
	"testing"
)

func TestCompleteChecksContent(t *testing.T) {
	c, err := NewUpdate(t.TempDir(), "maps", 8, 1000)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := c.Complete(c.Old); err == nil {
		t.Error("the old version passed for the new")
	}
	if err := os.Truncate(filepath.Join(c.Old, c.Changed), 999); err != nil {
		t.Fatal(err)
	}
	if n, err := c.Complete(c.Old); n != 3 || err != nil {
		t.Errorf("%d complete, %v; want 3 of 4", n, err)
	}
}

func TestHolesAreNotContent(t *testing.T) {
	const size = 1_000_000
	c, err := NewCargo(t.TempDir(), "maps", 1, size)
	if err == nil {
		err = os.Truncate(filepath.Join(c.Dir, c.Names[0]), 3*size)
	}
	if err != nil {
		t.Fatal(err)
	}
	if n, err := contentIn(c.Dir); n < size-300 || n > size+300 || err != nil {
		t.Errorf("%d bytes, %v; want about %d", n, err, size)
	}
}
