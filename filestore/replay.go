package filestore

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

const (
	// recordStart is the length of a record's header, commit number and first bucket.
	// Those bytes are enough to reject nearly everything that is not a record.
	recordStart = journalRecordHeader + 8 + 1
	readAhead   = 64 << 10
	// diskPage is the unit in which the journal is skipped after a read error.
	diskPage = 4096
)

// A journalReader finds the intact records of a journal, and skips any damage between
// them.
type journalReader struct {
	in     io.ReaderAt
	size   int64
	start  int64 // the offset of window in the journal
	window []byte
	// damagedRanges counts the damaged ranges that are followed by an intact record. torn
	// is set if the bytes after the last intact record are damaged.
	damagedRanges int
	torn          bool
}

// replayJournal calls apply with each intact record. The bytes of the writes are valid
// only until apply returns.
func (d *disk) replayJournal(apply func(commit uint64, writes []indexWrite) error) (*journalReader, error) {
	r := &journalReader{size: d.journalSize()}
	err := d.withFile(journalFile, os.O_RDONLY, func(f *os.File) error {
		r.in = f
		return r.each(apply)
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return r, err
}

func (r *journalReader) each(apply func(commit uint64, writes []indexWrite) error) error {
	for at, last := int64(0), uint64(0); at < r.size; {
		body, err := r.recordAt(at)
		if err != nil && !isDamage(err) {
			return err
		}
		commit, writes, ok := parseJournalRecord(body)
		if !ok || commit < last {
			r.torn = true
			at++
			if err != nil {
				at += -at & (diskPage - 1) // round up to the next page
			}
			continue
		}
		if r.torn {
			r.damagedRanges++
			r.torn = false
		}
		if err := apply(commit, writes); err != nil {
			return err
		}
		at += journalRecordHeader + int64(len(body))
		last = commit
	}
	return nil
}

// recordAt returns the body of the record at an offset, or nil if no intact record starts
// there.
func (r *journalReader) recordAt(at int64) ([]byte, error) {
	start, err := r.read(at, recordStart)
	if start == nil {
		return nil, err
	}
	be := binary.BigEndian
	size, sum := be.Uint32(start), be.Uint32(start[4:])
	// No store reaches 2^32 commits, so the high half of a real commit number is zero.
	if size > maxJournalRecord || be.Uint32(start[journalRecordHeader:]) != 0 || !slices.Contains(journaled, bucket(start[recordStart-1])) {
		return nil, nil
	}
	body, err := r.read(at+journalRecordHeader, int64(size))
	if isDamage(err) || crc32.Checksum(body, castagnoli) != sum {
		return nil, nil // do not skip a page: an intact record may start before the unreadable one
	}
	return body, err
}

// read returns size bytes from the offset at, or nil if the journal ends before that.
func (r *journalReader) read(at, size int64) ([]byte, error) {
	if at+size > r.size {
		return nil, nil
	}
	if at < r.start || at+size > r.start+int64(len(r.window)) {
		length := int(min(max(size, readAhead), r.size-at))
		r.window = slices.Grow(r.window[:0], length)[:length]
		n, err := r.in.ReadAt(r.window, at)
		r.start, r.window = at, r.window[:n]
		if int64(n) < size {
			return nil, err
		}
	}
	return r.window[at-r.start:][:size], nil
}

func parseJournalRecord(s cryptobyte.String) (commit uint64, writes []indexWrite, ok bool) {
	ok = s.ReadUint64(&commit)
	for ok && !s.Empty() {
		var write indexWrite
		var size uint32
		ok = s.ReadUint8((*uint8)(&write.bucket)) && s.ReadUint8LengthPrefixed((*cryptobyte.String)(&write.key)) &&
			s.ReadUint32(&size) && (size == deletedMarker || s.ReadBytes(&write.value, int(size)))
		writes = append(writes, write)
	}
	return commit, writes, ok
}
