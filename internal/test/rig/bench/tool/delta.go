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

// largeFileSize is the file size from which the most thorough settings take too long.
const largeFileSize = 10e6

// ZstdPatch returns the size of zstd's patch for the changed file of a file set.
func ZstdPatch(ctx context.Context, set *FileSet) (int64, error) {
	level, patch := "-19", set.Dir+".zst"
	if set.Size >= largeFileSize {
		level = "-9"
	}
	_, err := output(ctx, "zstd", "-q", level, "--patch-from", filepath.Join(set.Old, set.Changed), filepath.Join(set.Dir, set.Changed), "-o", patch)
	if err != nil {
		return 0, fmt.Errorf("%w\nRun tools/install-test-packages", err)
	}
	info, err := os.Stat(patch)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// RsyncDelta is rsync with its delta transfer and compression, for the changed file of a
// file set. It is given the settings that send the fewest bytes for that particular file.
type RsyncDelta struct{ rsync }

// Prepare implements Tool.
func (RsyncDelta) Prepare(ctx context.Context, dir string, set *FileSet) (Start, error) {
	blocks := []string{"128", "256", "512", "1024", "2048", "4096", "16384", "131072"}
	if set.Size >= largeFileSize {
		blocks = blocks[3:6]
	}
	best := []string{"--no-whole-file", "--times", "-z"}
	for _, choices := range [][]string{prefixed("--block-size=", blocks), {"--zc=zlib --zl=9", "--zc=zstd --zl=19"}} {
		base, least := best, math.MaxInt
		for _, choice := range choices {
			flags := slices.Concat(base, strings.Fields(choice))
			moved, err := localTransferBytes(ctx, dir, set, flags)
			if err != nil {
				return nil, err
			}
			if moved < least {
				best, least = flags, moved
			}
		}
	}
	return prepareRsync(dir, set, set.Changed, best...)
}

func prefixed(prefix string, words []string) (all []string) {
	for _, word := range words {
		all = append(all, prefix+word)
	}
	return all
}

// localTransferBytes runs rsync between two local folders, and returns the bytes that it sent and received.
func localTransferBytes(ctx context.Context, dir string, set *FileSet, flags []string) (int, error) {
	to := filepath.Join(dir, "local")
	if err := errors.Join(os.RemoveAll(to), linkTree(set.Old, to)); err != nil {
		return 0, err
	}
	out, err := output(ctx, "rsync", slices.Concat(flags, []string{"--stats", "--no-human-readable", filepath.Join(set.Dir, set.Changed), to})...)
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
