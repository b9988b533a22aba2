package patch

import (
	"bytes"
	"context"
	"io"
)

const (
	probes    = 64      // places at which a target is tried
	probeSize = 8 << 10 // bytes compressed at each
)

// Promising reports whether Make may give something clearly smaller than the
// target. It tries a few places of the target, and reads the base once. With a
// base, it asks only whether the two have content in common.
func Promising(ctx context.Context, target io.ReaderAt, size int64, base io.ReaderAt, baseSize int64) (bool, error) {
	if base == nil {
		return compressible(newView(ctx, target, size))
	}
	if size <= probes*probeSize && baseSize <= probes*probeSize {
		return true, nil // Make takes hardly longer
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

// compressible reports whether samples of a file shrink by a thirty-second.
func compressible(v *view) (bool, error) {
	var out bytes.Buffer
	var tried int64
	err := compress(fast, &out, func(w io.Writer) error {
		s := sections{w: w, target: v}
		for at := int64(0); at < v.size; at += max(v.size/probes, probeSize) {
			end := min(at+probeSize, v.size)
			if err := s.literal(at, end); err != nil {
				return err
			}
			tried += end - at
		}
		return nil
	})
	return int64(out.Len()) < tried-tried/32, err
}
