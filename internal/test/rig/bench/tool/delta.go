package tool

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// slowFrom is the size of file from which the slowest settings take too long.
const slowFrom = 10e6

// ZstdPatch returns the size of zstd's patch for a cargo's changed file.
func ZstdPatch(ctx context.Context, c *Cargo) (int64, error) {
	level, patch := "-19", c.Dir+".zst"
	if c.Size >= slowFrom {
		level = "-9"
	}
	_, err := output(ctx, "zstd", "-q", level, "--patch-from", filepath.Join(c.Old, c.Changed), filepath.Join(c.Dir, c.Changed), "-o", patch)
	if err != nil {
		return 0, fmt.Errorf("%w\nRun tools/install-test-packages", err)
	}
	info, err := os.Stat(patch)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// RsyncDelta is rsync with its delta transfer and compression, for a cargo's changed
// file. It is given the settings that move the fewest bytes for that very file.
type RsyncDelta struct{ rsync }

// Prepare implements Tool.
func (RsyncDelta) Prepare(ctx context.Context, dir string, c *Cargo) (Start, error) {
	blocks := []string{"128", "256", "512", "1024", "2048", "4096", "16384", "131072"}
	if c.Size >= slowFrom {
		blocks = blocks[3:6]
	}
	best := []string{"--no-whole-file", "--times", "-z"}
	for _, choices := range [][]string{prefixed("--block-size=", blocks), {"--zc=zlib --zl=9", "--zc=zstd --zl=19"}} {
		base, least := best, math.MaxInt
		for _, choice := range choices {
			flags := slices.Concat(base, strings.Fields(choice))
			moved, err := rehearse(ctx, dir, c, flags)
			if err != nil {
				return nil, err
			}
			if moved < least {
				best, least = flags, moved
			}
		}
	}
	return prepareRsync(dir, c, c.Changed, best...)
}

func prefixed(prefix string, words []string) (all []string) {
	for _, word := range words {
		all = append(all, prefix+word)
	}
	return all
}

// rehearse returns the bytes, both ways, of a transfer between two folders.
func rehearse(ctx context.Context, dir string, c *Cargo, flags []string) (int, error) {
	to := filepath.Join(dir, "rehearsal")
	if err := errors.Join(os.RemoveAll(to), linkTree(c.Old, to)); err != nil {
		return 0, err
	}
	out, err := output(ctx, "rsync", slices.Concat(flags, []string{"--stats", "--no-human-readable", filepath.Join(c.Dir, c.Changed), to})...)
	if err != nil {
		return 0, err
	}
	var sent, received int
	_, totals, _ := strings.Cut(out, "Total bytes sent:")
	if _, err := fmt.Sscanf(totals, "%d\nTotal bytes received: %d", &sent, &received); err != nil {
		return 0, fmt.Errorf("read rsync's statistics: %w in:\n%s", err, out)
	}
	return sent + received, nil
}
