package filestore

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"golang.org/x/crypto/cryptobyte"
)

// The journal is a second copy of everything that must survive the loss of the index, such
// as a revoked key, a withdrawn file, and the version below which nothing is accepted. It
// is a sequence of records, each with index writes from one commit. It is written before
// the index.
const journalFile = "journal"

const (
	journalRecordHeader = 4 + 4 // the size and the checksum of the rest of the record
	// maxJournalRecord is the largest size that a reader accepts. It is far above
	// journalRecordFlushSize.
	maxJournalRecord = 16 << 20
	// journalRecordFlushSize is the size at which a writer ends a record, and continues the
	// commit in a new one.
	journalRecordFlushSize = 256 << 10
	// deletedMarker is written instead of a value's length to delete the key. A length of
	// 0 cannot mean that, because a value may be empty.
	deletedMarker = 1<<32 - 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A journalPosition says how much of the journal has been applied to the index.
type journalPosition struct {
	commit uint64 // the number of the last commit in the journal
	size   int64  // the journal's size in bytes
	base   int64  // its size when it was last rewritten
}

func (p journalPosition) indexWrite() indexWrite {
	be := binary.BigEndian
	value := be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, p.commit), uint64(p.size)), uint64(p.base))
	return indexWrite{bucketMeta, []byte(journalFile), value}
}

func parsePosition(value cryptobyte.String) (journalPosition, error) {
	var commit, size, base uint64
	if !value.ReadUint64(&commit) || !value.ReadUint64(&size) || !value.ReadUint64(&base) {
		return journalPosition{}, errDamaged
	}
	return journalPosition{commit, int64(size), int64(base)}, nil
}

// A journalWriter gathers index writes into records.
type journalWriter struct {
	out    io.Writer
	commit uint64
	record []byte
	size   int64 // the bytes written to out so far
}

func (w *journalWriter) add(write indexWrite) error {
	if len(w.record) == 0 {
		w.record = binary.BigEndian.AppendUint64(append(w.record, make([]byte, journalRecordHeader)...), w.commit)
	}
	w.record = append(append(w.record, byte(write.bucket), byte(len(write.key))), write.key...)
	size := uint32(len(write.value))
	if write.value == nil {
		size = deletedMarker
	}
	w.record = append(binary.BigEndian.AppendUint32(w.record, size), write.value...)
	// A record never ends between a certificate and its proof, so that damage loses both
	// or neither.
	if len(w.record) < journalRecordFlushSize || write.bucket == bucketFiles {
		return nil
	}
	return w.flush()
}

func (w *journalWriter) flush() error {
	if len(w.record) == 0 {
		return nil
	}
	body := w.record[journalRecordHeader:]
	binary.BigEndian.PutUint32(w.record, uint32(len(body)))
	binary.BigEndian.PutUint32(w.record[4:], crc32.Checksum(body, castagnoli))
	n, err := w.out.Write(w.record)
	w.size += int64(n)
	w.record = w.record[:0]
	return err
}

// firstRecordSize estimates the size of the first record for some index writes, so that its
// buffer can be allocated once. Growing the buffer step by step would allocate several
// times as much.
func firstRecordSize(writes []indexWrite) int {
	size := journalRecordHeader + 8
	for _, write := range writes {
		size += 2 + len(write.key) + 4 + len(write.value)
		if size >= journalRecordFlushSize && write.bucket != bucketFiles {
			break
		}
	}
	return size
}

// appendJournal writes one commit at pos. It overwrites anything that a failed commit left
// there.
func (d *disk) appendJournal(pos journalPosition, writes []indexWrite) (journalPosition, error) {
	pos.commit++
	err := d.withFile(journalFile, os.O_WRONLY|os.O_CREATE, func(f *os.File) error {
		w := journalWriter{out: io.NewOffsetWriter(f, pos.size), commit: pos.commit, record: make([]byte, 0, firstRecordSize(writes))}
		for _, write := range writes {
			if err := w.add(write); err != nil {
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

// truncateJournal removes a failed commit from the journal, so that Open does not replay
// it after its incoming files have been deleted. If this fails too, the next record
// overwrites the failed one.
func (d *disk) truncateJournal(pos journalPosition) {
	if d.journalSize() > pos.size {
		_ = d.withFile(journalFile, os.O_WRONLY, func(f *os.File) error { return errors.Join(f.Truncate(pos.size), f.Sync()) })
	}
}
