package erra

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/netip"
	"os"
	"sync/atomic"
	"time"
)

var errDamaged = errors.New("the content is not what was offered")

// A fileKey is bytes 1 to 5 of the header.
type fileKey struct {
	source  netip.Addr
	counter uint8
}

// An incoming is a file at its destination.
type incoming struct {
	fileKey
	length int64
	offer  *offer // nil if the source knows only the paper

	telling, untold atomic.Bool // a report is under way; another is due

	// The rest is under the inbox's lock, but belongs to the saver in stateSaving.
	report
	draft   *os.File // nil once the file has ended
	sizes   [maxPortions]int32
	bytes   int64 // the sum of sizes
	touched time.Time
}

// slot returns the room for a portion in the draft. Without an offer their size is not
// known, as any may have been cut short. But none is larger than those before it, so all
// the slots together take at most 6.2 times the file, on a disk that has no holes.
func (f *incoming) slot(number int) int64 {
	if f.offer != nil {
		return f.offer.portion
	}
	return min(f.length/int64(number+1), maxPortion)
}

func (f *incoming) start(number int) (offset int64) {
	for before := range number {
		offset += f.slot(before)
	}
	return offset
}

// fits reports whether a portion can belong to the file.
func (f *incoming) fits(number int, size int64) bool {
	if f.offer != nil {
		return number < f.offer.portions() && size == f.offer.sizeOf(number)
	}
	return (size > 0 || f.length == 0 && number == 0) && size <= f.slot(number) &&
		f.bytes-int64(f.sizes[number])+size <= f.length
}

func (f *incoming) write(number int, payload []byte) error {
	if _, err := f.draft.WriteAt(payload, f.start(number)); err != nil {
		return err
	}
	f.bytes += int64(len(payload)) - int64(f.sizes[number])
	f.sizes[number] = int32(len(payload))
	f.held.add(number)
	return nil
}

func (f *incoming) complete() bool {
	for number := range f.held.count() {
		if !f.held.has(number) {
			return false
		}
	}
	return f.bytes == f.length
}

// finish moves the portions together, checks them, and makes the draft durable.
func (f *incoming) finish(ctx context.Context) error {
	hash, end := sha256.New(), int64(0)
	for number := range f.held.count() {
		start, to := f.start(number), io.Writer(hash)
		if start != end {
			to = io.NewOffsetWriter(f.draft, end)
		}
		size, err := io.Copy(to, io.NewSectionReader(f.draft, start, int64(f.sizes[number])))
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		end += size
	}
	if end != f.length || f.offer != nil && [sha256.Size]byte(hash.Sum(nil)) != f.offer.hash {
		return errDamaged
	}
	return errors.Join(f.draft.Truncate(end), f.draft.Sync(), f.draft.Close())
}

// end gives the file its last state.
func (f *incoming) end(s state, text string) {
	if f.draft != nil {
		discard(f.draft)
	}
	f.draft, f.state, f.text, f.touched = nil, s, text, time.Now()
}
