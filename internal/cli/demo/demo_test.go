package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

// privateTemp gives the demo a temporary folder that must be empty at the end.
func privateTemp(t *testing.T) {
	t.Helper()
	dir := t.TempDir()
	for _, name := range []string{"TMPDIR", "TMP"} {
		t.Setenv(name, dir)
	}
	t.Cleanup(func() {
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("left behind: %v, %v", left, err)
		}
	})
}

func folderOf(t *testing.T, sizes ...int) string {
	t.Helper()
	dir := t.TempDir()
	random := rand.NewChaCha8([32]byte{1})
	for i, size := range sizes {
		// The name is in NFD, and is published in NFC.
		path := filepath.Join(dir, "a\u030a", fmt.Sprint(i))
		must.NoError(t, writeFile(path, func(w io.Writer) error { return writeTiles(w, random, int64(size)) }))
	}
	return dir
}

func TestFirstContactBreaksIfThePayloadIsLargeEnough(t *testing.T) {
	many := make([]int, 500)
	for i := range many {
		many[i] = 100
	}
	for name, test := range map[string]struct {
		sizes    []int
		contacts int
	}{
		"empty file":  {[]int{0}, 1},
		"one byte":    {[]int{1}, 1},
		"two blocks":  {[]int{2 * certs.BlockSize}, 2},
		"20 kB":       {[]int{20_000}, 2},
		"just small":  {[]int{smallPayload - 1}, 2},
		"just larger": {[]int{smallPayload, 0, 7}, 2},
		"many files":  {many, 2},
	} {
		t.Run(name, func(t *testing.T) {
			folder := folderOf(t, test.sizes...)
			privateTemp(t)
			r, err := Run(t.Context(), Options{Folder: folder, Progress: io.Discard})
			must.NoError(t, err)
			if len(r.files) != len(test.sizes) || len(r.contacts) != test.contacts {
				t.Fatalf("%d files in %d contacts, want %d in %d", len(r.files), len(r.contacts), len(test.sizes), test.contacts)
			}
			var fromA uint64
			for _, f := range r.files {
				fromA += f.fromA
			}
			if test.contacts == 2 && (fromA < r.bytes/3 || fromA > r.bytes*4/5 || r.contacts[1].BytesReceived != r.bytes-fromA) {
				t.Errorf("of %d bytes, %d came from A and %d from C", r.bytes, fromA, r.contacts[1].BytesReceived)
			}
		})
	}
}

func TestChangeIsSentAsAPatch(t *testing.T) {
	folder := folderOf(t, 100, 200_000)
	privateTemp(t)
	r, err := Run(t.Context(), Options{Folder: folder, Progress: io.Discard})
	if err != nil || len(r.change.hops) != 2 {
		t.Fatalf("got %+v, %v", r, err)
	}
	for _, h := range r.change.hops {
		if h.received > 200 || h.received+h.saved != r.change.size {
			t.Errorf("%+v, of %d bytes", h, r.change.size)
		}
	}
}

func TestPassSlowsDownForALargePayload(t *testing.T) {
	for _, size := range []uint64{50e6, 5e9} {
		c := passingTrajectory(size)
		if position := c.position(c.timeFor(uint64(breakFraction * float64(size)))); position > 0 || position < -maxRange {
			t.Errorf("%d bytes: the break comes at %.0f m, want it in range after the cars have passed", size, position)
		}
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(b []byte) (int, error) { f(b); return len(b), nil }

// onStep returns a writer that calls do when the demo prints the line that starts with step.
func onStep(step string, do func()) io.Writer {
	return writerFunc(func(b []byte) {
		if bytes.HasPrefix(b, []byte(step)) {
			do()
		}
	})
}

func TestInterruptionLeavesNothing(t *testing.T) {
	for _, step := range []string{"Real", "1.", "3.", "4.", "5.", "6."} {
		t.Run(step, func(t *testing.T) {
			folder := folderOf(t, 100_000)
			privateTemp(t)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			if _, err := Run(ctx, Options{Folder: folder, Progress: onStep(step, cancel)}); !errors.Is(err, context.Canceled) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestComparisonNoticesADifference(t *testing.T) {
	for _, changed := range []string{"abd", "ab", "abcd"} {
		folder := t.TempDir()
		write := func(content string) {
			must.NoError(t, os.WriteFile(filepath.Join(folder, "f"), []byte(content), 0o644))
		}
		write("abc")
		if _, err := Run(t.Context(), Options{Folder: folder, Progress: onStep("3.", func() { write(changed) })}); !errors.Is(err, errDiffers) {
			t.Errorf("%q: got %v", changed, err)
		}
	}
}

func TestNamesAreEscaped(t *testing.T) {
	var out strings.Builder
	r := Result{files: []row{{name: "a\u202e"}}, skipped: []repo.Skip{{Name: "\x1b[2J"}}}
	if err := r.Print(&out); err != nil || strings.ContainsAny(out.String(), "\x1b\u202e") {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
