package hwsim

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
)

func TestGuestReturnsOutputAndStatus(t *testing.T) {
	folder := t.TempDir()
	if err := write(filepath.Join(folder, "deep", "a b.txt"), []byte("from the host\n")); err != nil {
		t.Fatal(err)
	}
	got := Guest{
		Arch:   ARMHF,
		Radios: 3,
		Files:  map[string]string{"/data": folder},
		Script: `uname -m; cat '/data/deep/a b.txt'; iw dev | grep -c Interface >&2; printf unfinished; exit 7`,
	}.Run(t)
	if want := "armv7l\nfrom the host\n3\nunfinished"; got.Output != want || got.Status != 7 {
		t.Errorf("got status %d and output %q, want 7 and %q\nconsole:\n%s", got.Status, got.Output, want, got.Console)
	}
}

func TestCacheIsFilledOnce(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "entry")
	var fills atomic.Int32
	var users sync.WaitGroup
	for range 8 {
		users.Go(func() {
			err := once(dir, func(out, _ string) error {
				fills.Add(1)
				return write(filepath.Join(out, "kernel"), make([]byte, 1<<20))
			})
			if _, statErr := os.Stat(filepath.Join(dir, "kernel")); err != nil || statErr != nil {
				t.Error(errors.Join(err, statErr))
			}
		})
	}
	users.Wait()
	if fills.Load() != 1 {
		t.Errorf("filled %d times", fills.Load())
	}
}

func TestCacheKeepsNothingOfABrokenDownload(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "entry")
	cut := errors.New("connection lost")
	err := once(dir, func(out, _ string) error { return errors.Join(write(filepath.Join(out, "failed"), nil), cut) })
	if !errors.Is(err, cut) {
		t.Fatalf("got %v, want %v", err, cut)
	}
	if err := write(filepath.Join(dir+".partial", "out", "killed"), nil); err != nil {
		t.Fatal(err)
	}
	if err := once(dir, func(out, _ string) error { return write(filepath.Join(out, "whole"), nil) }); err != nil {
		t.Fatal(err)
	}
	if got := glob(dir, "*"); len(got) != 1 || got[0] != "whole" {
		t.Errorf("the cache holds %q, want only the last download", got)
	}
}
