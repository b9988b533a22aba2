package patch

import (
	"context"
	"encoding/binary"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// A file of up to bestCompressionSize bytes gets the best compression, which is several
// times slower.
const bestCompressionSize = 16 << 20

var (
	fastestEncoders = newEncoderPool(zstd.SpeedFastest)
	betterEncoders  = newEncoderPool(zstd.SpeedBetterCompression)
	bestEncoders    = newEncoderPool(zstd.SpeedBestCompression)
)

// newEncoderPool returns a pool of encoders. They are reused because the tables of one
// take up to 34 MB.
func newEncoderPool(level zstd.EncoderLevel) *sync.Pool {
	return &sync.Pool{New: func() any {
		e, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithWindowSize(maxWindow),
			zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
		if err != nil {
			panic(err) // the options are constant
		}
		return e
	}}
}

// compress calls write, and writes its output to out as one Zstandard frame.
func compress(pool *sync.Pool, out io.Writer, write func(io.Writer) error) error {
	e := pool.Get().(*zstd.Encoder)
	e.Reset(out)
	if err := write(e); err != nil {
		return err
	}
	if err := e.Close(); err != nil {
		return err
	}
	pool.Put(e)
	return nil
}

// Make writes to out a patch that produces the size bytes of target from base. If base is
// nil, it writes the compressed form. The same input always produces the same bytes. It
// needs at most about 100 MB of memory. It stops at the first error from out, so a caller
// can use that to abort a patch that grows too large.
func Make(ctx context.Context, out io.Writer, target io.ReaderAt, size int64, base io.ReaderAt, baseSize int64) error {
	pool := betterEncoders
	if size <= bestCompressionSize {
		pool = bestEncoders
	}
	m := newMatcher(ctx, target, size, base, baseSize)
	return compress(pool, out, func(w io.Writer) error {
		s := sectionWriter{w: w, target: m.target}
		for m.written < size {
			end := m.search()
			if err := m.err(); err != nil {
				return err
			}
			if err := s.write(m.written, end, m.matches); err != nil {
				return err
			}
			m.written = end
		}
		return nil
	})
}

func newMatcher(ctx context.Context, target io.ReaderAt, size int64, base io.ReaderAt, baseSize int64) *matcher {
	if base == nil {
		baseSize = 0
	}
	m := &matcher{target: newCachedFile(ctx, target, size), base: newCachedFile(ctx, base, baseSize)}
	m.index = newIndex(m.base)
	return m
}

// A sectionWriter writes the uncompressed stream of a patch, which is a sequence of
// sections.
type sectionWriter struct {
	w      io.Writer
	target *cachedFile
	cursor int64 // where in the base the last copy ended
}

// write writes one section, which produces the target from start to end. All the matches
// must lie in that range.
func (s *sectionWriter) write(start, end int64, matches []match) error {
	if len(matches) == 0 || matches[len(matches)-1].end() < end {
		matches = append(matches, match{targetStart: end})
	}
	steps := binary.AppendUvarint(nil, uint64(len(matches)))
	at := start
	for _, m := range matches {
		steps = binary.AppendUvarint(steps, uint64(m.targetStart-at))
		steps = binary.AppendUvarint(steps, uint64(m.length))
		if m.length > 0 {
			steps = binary.AppendVarint(steps, m.baseStart-s.cursor)
			s.cursor = m.baseStart + m.length
		}
		at = m.end()
	}
	if _, err := s.w.Write(steps); err != nil {
		return err
	}
	for _, m := range matches {
		if err := s.literal(start, m.targetStart); err != nil {
			return err
		}
		start = m.end()
	}
	return nil
}

func (s *sectionWriter) literal(start, end int64) error {
	for start < end {
		p := s.target.from(start)
		if s.target.err != nil {
			return s.target.err
		}
		n, err := s.w.Write(p[:min(int64(len(p)), end-start)])
		if err != nil {
			return err
		}
		start += int64(n)
	}
	return nil
}
