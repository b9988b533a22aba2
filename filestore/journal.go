package filestore

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"golang.org/x/crypto/cryptobyte"
)

// The journal is the second copy of all that a lost index must not forget: a
// revoked key, a withdrawn file, the version below which nothing is accepted.
// It is a row of records, each with the changes of one commit, and is written
// before the index.
const journalFile = "journal"

const (
	recordHeader = 4 + 4 // size and checksum of what follows
	// maxRecord is far above the size at which a record is closed and the
	// commit goes on in another.
	maxRecord  = 16 << 20
	fullRecord = 256 << 10
	// deleted stands in place of a value's length. A value may be empty.
	deleted = 1<<32 - 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A position says how much of the journal the index reflects.
type position struct {
	commit uint64 // counts the commits that were journaled
	size   int64
	base   int64 // the size when the journal was last written afresh
}

func (p position) change() change {
	be := binary.BigEndian
	value := be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, p.commit), uint64(p.size)), uint64(p.base))
	return change{bucketMeta, []byte(journalFile), value}
}

func parsePosition(value cryptobyte.String) (position, error) {
	var commit, size, base uint64
	if !value.ReadUint64(&commit) || !value.ReadUint64(&size) || !value.ReadUint64(&base) {
		return position{}, errDamaged
	}
	return position{commit, int64(size), int64(base)}, nil
}

// A journalWriter gathers changes into records.
type journalWriter struct {
	out    io.Writer
	commit uint64
	record []byte
	size   int64 // written so far
}

func (w *journalWriter) add(c change) error {
	if len(w.record) == 0 {
		w.record = binary.BigEndian.AppendUint64(append(w.record, make([]byte, recordHeader)...), w.commit)
	}
	w.record = append(append(w.record, byte(c.bucket), byte(len(c.key))), c.key...)
	size := uint32(len(c.value))
	if c.value == nil {
		size = deleted
	}
	w.record = append(binary.BigEndian.AppendUint32(w.record, size), c.value...)
	// A certificate and its proof stay in one record, so both survive or neither.
	if len(w.record) < fullRecord || c.bucket == bucketFiles {
		return nil
	}
	return w.flush()
}

func (w *journalWriter) flush() error {
	if len(w.record) == 0 {
		return nil
	}
	body := w.record[recordHeader:]
	binary.BigEndian.PutUint32(w.record, uint32(len(body)))
	binary.BigEndian.PutUint32(w.record[4:], crc32.Checksum(body, castagnoli))
	n, err := w.out.Write(w.record)
	w.size += int64(n)
	w.record = w.record[:0]
	return err
}

// recordRoom returns about how long the first record of some changes is. Growing a
// buffer to that would make several times as much garbage.
func recordRoom(changes []change) int {
	size := recordHeader + 8
	for _, c := range changes {
		size += 2 + len(c.key) + 4 + len(c.value)
		if size >= fullRecord && c.bucket != bucketFiles {
			break
		}
	}
	return size
}

// appendJournal writes one commit at pos, over whatever a failed one left.
func (d *disk) appendJournal(pos position, changes []change) (position, error) {
	pos.commit++
	err := d.withFile(journalFile, os.O_WRONLY|os.O_CREATE, func(f *os.File) error {
		w := journalWriter{out: io.NewOffsetWriter(f, pos.size), commit: pos.commit, record: make([]byte, 0, recordRoom(changes))}
		for _, c := range changes {
			if err := w.add(c); err != nil {
				return err
			}
		}
		if err := w.flush(); err != nil {
			return err
		}
		pos.size += w.size
		return errors.Join(f.Truncate(pos.size), f.Sync())
	})
	return pos, err
}

// cutJournal takes back a failed commit, so that no Open replays it after its
// parts have been given up. If this fails too, the next record overwrites it.
func (d *disk) cutJournal(pos position) {
	if d.journalSize() > pos.size {
		_ = d.withFile(journalFile, os.O_WRONLY, func(f *os.File) error { return errors.Join(f.Truncate(pos.size), f.Sync()) })
	}
}
