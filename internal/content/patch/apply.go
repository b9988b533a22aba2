package patch

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

const writeSize = 128 << 10

// Apply applies patch to base, which may be nil, and writes the result of size bytes to
// out. It needs less than 4 MB of memory for any sizes, and never writes more than size
// bytes. Errors from out, patch and base are returned unchanged. A base that is shorter
// than baseSize causes io.ErrUnexpectedEOF.
func Apply(ctx context.Context, out io.Writer, patch io.Reader, base io.ReaderAt, baseSize, size int64) error {
	if base == nil {
		baseSize = 0
	}
	source := &patchReader{ctx: ctx, r: patch}
	// Decoders are not pooled, because each has a channel, and a channel cannot be used
	// outside the testing/synctest bubble that created it. A new decoder allocates only
	// what its frame needs.
	decoder, err := zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
		zstd.WithDecoderMaxWindow(maxWindow), zstd.WithDecoderMaxMemory(maxWindow))
	if err != nil {
		return err
	}
	defer decoder.Close()
	a := applier{
		ctx: ctx, out: out, in: bufio.NewReader(decoder), base: base, baseSize: baseSize,
		left: size, buffer: make([]byte, 0, max(1, min(size, writeSize))),
	}
	err = a.run()
	if source.err != nil {
		return source.err
	}
	return err
}

// A patchReader records the error from reading the patch. The Zstandard decoder does not
// distinguish such an error from a damaged patch.
type patchReader struct {
	ctx context.Context
	r   io.Reader
	err error
}

func (s *patchReader) Read(p []byte) (int, error) {
	if s.err == nil {
		s.err = s.ctx.Err()
	}
	if s.err != nil {
		return 0, s.err
	}
	n, err := s.r.Read(p)
	if err != io.EOF {
		s.err = err
	}
	return n, err
}

type applier struct {
	ctx      context.Context
	out      io.Writer
	in       *bufio.Reader
	base     io.ReaderAt
	baseSize int64
	left     int64  // the bytes of the result that the steps read so far do not cover
	cursor   int64  // where in the base the last copy ended
	steps    []step // the steps of the current section
	buffer   []byte // output that has not been written to out yet
}

func malformed(cause any) error { return fmt.Errorf("%w: %v", ErrMalformed, cause) }

func (a *applier) run() error {
	for a.left > 0 {
		if err := a.readSteps(); err != nil {
			return malformed(err)
		}
		for _, s := range a.steps {
			if err := a.applyStep(s); err != nil {
				return err
			}
		}
	}
	if _, err := a.in.ReadByte(); err == nil {
		return malformed("it goes on after the end of the file")
	} else if err != io.EOF {
		return malformed(err)
	}
	return a.flush()
}

func (a *applier) readSteps() error {
	count, err := binary.ReadUvarint(a.in)
	if err != nil {
		return err
	}
	if count == 0 || count > maxSteps {
		return fmt.Errorf("a section has %d steps, not 1 to %d", count, maxSteps)
	}
	a.steps = a.steps[:0]
	for range count {
		s, err := a.readStep()
		if err != nil {
			return err
		}
		a.steps = append(a.steps, s)
	}
	return nil
}

func (a *applier) readStep() (s step, err error) {
	if s.literal, err = a.readLength(); err != nil {
		return s, err
	}
	if s.copied, err = a.readLength(); err != nil {
		return s, err
	}
	if s.copied == 0 {
		if s.literal == 0 {
			return s, errors.New("a step is empty")
		}
		return s, nil
	}
	jump, err := binary.ReadVarint(a.in)
	if err != nil {
		return s, err
	}
	if s.copied > a.baseSize || jump < -a.cursor || jump > a.baseSize-s.copied-a.cursor {
		return s, errors.New("a step copies from outside the base")
	}
	s.from = a.cursor + jump
	a.cursor = s.from + s.copied
	return s, nil
}

func (a *applier) readLength() (int64, error) {
	n, err := binary.ReadUvarint(a.in)
	if err != nil {
		return 0, err
	}
	if n > uint64(a.left) {
		return 0, errors.New("a step passes the end of the file")
	}
	a.left -= int64(n)
	return int64(n), nil
}

// applyStep adds a step's literal bytes and then its copied bytes to the result.
func (a *applier) applyStep(s step) error {
	err := a.add(s.literal, func(p []byte, _ int64) error {
		if _, err := io.ReadFull(a.in, p); err != nil {
			return malformed(err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return a.add(s.copied, func(p []byte, done int64) error { return readAt(a.base, p, s.from+done) })
}

// add appends n bytes to the result. It calls fill for each piece, with the number of
// bytes that it has added so far.
func (a *applier) add(n int64, fill func(p []byte, done int64) error) error {
	for done := int64(0); done < n; {
		if len(a.buffer) == cap(a.buffer) {
			if err := a.flush(); err != nil {
				return err
			}
		}
		start := len(a.buffer)
		piece := min(n-done, int64(cap(a.buffer)-start))
		a.buffer = a.buffer[:start+int(piece)]
		if err := fill(a.buffer[start:], done); err != nil {
			return err
		}
		done += piece
	}
	return nil
}

func (a *applier) flush() error {
	if err := a.ctx.Err(); err != nil {
		return err
	}
	_, err := a.out.Write(a.buffer)
	a.buffer = a.buffer[:0]
	return err
}
