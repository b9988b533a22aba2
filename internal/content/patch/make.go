package patch

import (
	"context"
	"encoding/binary"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// Up to this size a file gets the best compression, which is several times slower.
const thoroughSize = 16 << 20

var (
	fast     = encoders(zstd.SpeedFastest)
	good     = encoders(zstd.SpeedBetterCompression)
	thorough = encoders(zstd.SpeedBestCompression)
)

// encoders returns a pool, because an encoder's tables take up to 34 MB.
func encoders(level zstd.EncoderLevel) *sync.Pool {
	return &sync.Pool{New: func() any {
		e, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithWindowSize(maxWindow),
			zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
		if err != nil {
			panic(err) // the options are constant
		}
		return e
	}}
}

// compress writes to out, as one frame, what write gives.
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

// Make writes to out a patch that gives the size bytes of target from base, or
// the compressed form if base is nil. The same input gives the same bytes. It
// needs about 100 MB at most. It stops at the first error of out, which is how
// to give up on a patch that grows too large.
func Make(ctx context.Context, out io.Writer, target io.ReaderAt, size int64, base io.ReaderAt, baseSize int64) error {
	pool := good
	if size <= thoroughSize {
		pool = thorough
	}
	m := newMatcher(ctx, target, size, base, baseSize)
	return compress(pool, out, func(w io.Writer) error {
		s := sections{w: w, target: m.target}
		for m.written < size {
			end := m.search()
			if err := m.err(); err != nil {
				return err
			}
			if err := s.write(m.written, end, m.runs); err != nil {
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
	m := &matcher{target: newView(ctx, target, size), base: newView(ctx, base, baseSize)}
	m.index = newIndex(m.base)
	return m
}

// sections writes the stream that is then compressed.
type sections struct {
	w      io.Writer
	target *view
	cursor int64 // where in the base the last copy ended
}

// write gives the target from start to end, in which the runs lie, as a section.
func (s *sections) write(start, end int64, runs []run) error {
	if len(runs) == 0 || runs[len(runs)-1].end() < end {
		runs = append(runs, run{at: end})
	}
	steps := binary.AppendUvarint(nil, uint64(len(runs)))
	at := start
	for _, r := range runs {
		steps = binary.AppendUvarint(steps, uint64(r.at-at))
		steps = binary.AppendUvarint(steps, uint64(r.length))
		if r.length > 0 {
			steps = binary.AppendVarint(steps, r.from-s.cursor)
			s.cursor = r.from + r.length
		}
		at = r.end()
	}
	if _, err := s.w.Write(steps); err != nil {
		return err
	}
	for _, r := range runs {
		if err := s.literal(start, r.at); err != nil {
			return err
		}
		start = r.end()
	}
	return nil
}

func (s *sections) literal(start, end int64) error {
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
