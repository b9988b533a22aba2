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

// A fileKey identifies a file by bytes 1 to 5 of the header.
type fileKey struct {
	source  netip.Addr
	counter uint8
}

// An incoming is a file that is being received, or that has recently ended.
type incoming struct {
	fileKey
	length int64
	offer  *offer // nil if the source implements only the paper, which has no offers

	reporting atomic.Bool // a report is being sent
	reportDue atomic.Bool // another report must be sent

	// The inbox's lock guards the fields below. In stateSaving, only the goroutine that saves the
	// file may change them.
	report
	tempFile   *os.File // nil once the file has ended
	sizes      [maxPortions]int32
	bytes      int64 // the sum of sizes
	lastActive time.Time
}

// slotSize returns the space reserved for a portion in the temporary file. Without an offer the
// portion size is unknown, because any portion may have been cut short. But no portion is larger
// than those before it. So all the slots together take at most 6.2 times the file's length, even on
// a file system without sparse files.
func (f *incoming) slotSize(number int) int64 {
	if f.offer != nil {
		return f.offer.portion
	}
	return min(f.length/int64(number+1), maxPortion)
}

func (f *incoming) start(number int) (offset int64) {
	for before := range number {
		offset += f.slotSize(before)
	}
	return offset
}

// fits reports whether a portion can belong to the file.
func (f *incoming) fits(number int, size int64) bool {
	if f.offer != nil {
		return number < f.offer.portions() && size == f.offer.sizeOf(number)
	}
	return (size > 0 || f.length == 0 && number == 0) && size <= f.slotSize(number) &&
		f.bytes-int64(f.sizes[number])+size <= f.length
}

func (f *incoming) write(number int, payload []byte) error {
	if _, err := f.tempFile.WriteAt(payload, f.start(number)); err != nil {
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

// finish closes the gaps between the portions, checks the content, and syncs the temporary file to
// disk.
func (f *incoming) finish(ctx context.Context) error {
	hash, end := sha256.New(), int64(0)
	for number := range f.held.count() {
		start, to := f.start(number), io.Writer(hash)
		if start != end {
			to = io.NewOffsetWriter(f.tempFile, end)
		}
		size, err := io.Copy(to, io.NewSectionReader(f.tempFile, start, int64(f.sizes[number])))
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		end += size
	}
	if end != f.length || f.offer != nil && [sha256.Size]byte(hash.Sum(nil)) != f.offer.hash {
		return errDamaged
	}
	return errors.Join(f.tempFile.Truncate(end), f.tempFile.Sync(), f.tempFile.Close())
}

// end gives the file its final state, and removes its temporary file.
func (f *incoming) end(s state, text string) {
	if f.tempFile != nil {
		removeTempFile(f.tempFile)
	}
	f.tempFile = nil
	f.state = s
	f.text = text
	f.lastActive = time.Now()
}
