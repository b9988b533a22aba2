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
	// recordStart is enough to tell nearly all that is not a record: the header, the
	// commit and the first bucket.
	recordStart = recordHeader + 8 + 1
	readAhead   = 64 << 10
	// diskPage is how much a read error is taken to spoil.
	diskPage = 4096
)

// A journalReader finds the sound records of a journal, whatever lies between them.
type journalReader struct {
	in     io.ReaderAt
	size   int64
	start  int64 // of window
	window []byte
	// flaws counts the damaged stretches that a sound record follows, and torn is set
	// if there is one at the end.
	flaws int
	torn  bool
}

// replayJournal calls apply with each sound record, whose bytes last until it returns.
func (d *disk) replayJournal(apply func(commit uint64, changes []change) error) (*journalReader, error) {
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

func (r *journalReader) each(apply func(commit uint64, changes []change) error) error {
	for at, last := int64(0), uint64(0); at < r.size; {
		body, err := r.recordAt(at)
		if err != nil && !isRot(err) {
			return err
		}
		commit, changes, ok := parseRecord(body)
		if !ok || commit < last {
			at, r.torn = at+1, true
			if err != nil {
				at += -at & (diskPage - 1)
			}
			continue
		}
		if r.torn {
			r.flaws, r.torn = r.flaws+1, false
		}
		if err := apply(commit, changes); err != nil {
			return err
		}
		at, last = at+recordHeader+int64(len(body)), commit
	}
	return nil
}

// recordAt returns nil if no record starts there.
func (r *journalReader) recordAt(at int64) ([]byte, error) {
	start, err := r.read(at, recordStart)
	if start == nil {
		return nil, err
	}
	be := binary.BigEndian
	size, sum := be.Uint32(start), be.Uint32(start[4:])
	// No store lives to make 2^32 commits.
	if size > maxRecord || be.Uint32(start[recordHeader:]) != 0 || !slices.Contains(journaled, bucket(start[recordStart-1])) {
		return nil, nil
	}
	body, err := r.read(at+recordHeader, int64(size))
	if isRot(err) || crc32.Checksum(body, castagnoli) != sum {
		return nil, nil // the bad page may lie further on, past a sound record
	}
	return body, err
}

// read returns nil if the journal ends too soon.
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

func parseRecord(s cryptobyte.String) (commit uint64, changes []change, ok bool) {
	ok = s.ReadUint64(&commit)
	for ok && !s.Empty() {
		var c change
		var size uint32
		ok = s.ReadUint8((*uint8)(&c.bucket)) && s.ReadUint8LengthPrefixed((*cryptobyte.String)(&c.key)) &&
			s.ReadUint32(&size) && (size == deleted || s.ReadBytes(&c.value, int(size)))
		changes = append(changes, c)
	}
	return commit, changes, ok
}
