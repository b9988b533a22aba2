package patch

import (
	"bytes"
	"context"
	"io"
)

const (
	probes    = 64      // how many places in a target are sampled
	probeSize = 8 << 10 // how many bytes are compressed at each place
)

// LikelySmaller reports whether Make is likely to produce something clearly smaller than the
// target. It samples a few places in the target, and reads the base once. With a base, it
// checks only whether the two have content in common.
func LikelySmaller(ctx context.Context, target io.ReaderAt, size int64, base io.ReaderAt, baseSize int64) (bool, error) {
	if base == nil {
		return compressible(newCachedFile(ctx, target, size))
	}
	if size <= probes*probeSize && baseSize <= probes*probeSize {
		return true, nil // for such small files, Make is hardly slower than sampling
	}
	m := newMatcher(ctx, target, size, base, baseSize)
	found := 0
	for i := range int64(probes) {
		start := size / probes * i
		for at := start; at < min(start+max(4*m.index.stride, lookAhead), size-keySize); at++ {
			if m.best(at, false).length > 0 {
				found++
				break
			}
		}
	}
	return found > probes/32, m.err()
}

// compressible reports whether compression shrinks samples of a file by more than 1/32.
func compressible(f *cachedFile) (bool, error) {
	var out bytes.Buffer
	var tried int64
	err := compress(fastestEncoders, &out, func(w io.Writer) error {
		s := sectionWriter{w: w, target: f}
		for at := int64(0); at < f.size; at += max(f.size/probes, probeSize) {
			end := min(at+probeSize, f.size)
			if err := s.literal(at, end); err != nil {
				return err
			}
			tried += end - at
		}
		return nil
	})
	return int64(out.Len()) < tried-tried/32, err
}
