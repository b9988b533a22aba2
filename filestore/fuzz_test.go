package filestore

import (
	"bytes"
	"slices"
	"testing"

	"github.com/bits-and-blooms/bitset"

	"broadside/internal/test/must"
)

func FuzzJournal(f *testing.F) {
	var seed bytes.Buffer
	w := journalWriter{out: &seed, commit: 1}
	must.NoError(f, w.add(providerIndexWrite(key1.Provider())))
	must.NoError(f, w.flush())
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		r := journalReader{in: bytes.NewReader(b), size: int64(len(b))}
		must.NoError(t, r.each(func(_ uint64, writes []indexWrite) error {
			for _, c := range writes {
				if !bytes.Contains(b, c.value) {
					t.Errorf("%x is not in the journal", c.value)
				}
			}
			return nil
		}))
	})
}

// Most inputs of FuzzJournal fail the checksum, so this fuzzes the body of a record
// without one.
func FuzzRecord(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x00\x00\x00\x00\x01s\x03all\x00\x00\x00\x01x"))
	f.Fuzz(func(t *testing.T, b []byte) {
		commit, writes, ok := parseJournalRecord(b)
		if !ok || len(writes) == 0 || len(b) >= journalRecordFlushSize-journalRecordHeader {
			return
		}
		w := journalWriter{commit: commit}
		for _, c := range writes {
			must.NoError(t, w.add(c))
		}
		if !bytes.Equal(w.record[journalRecordHeader:], b) {
			t.Errorf("written back as %x", w.record)
		}
	})
}

func FuzzFileEntry(f *testing.F) {
	f.Add(fileIndexWrite(1, &file("a", 1, "a").Certificate, storageID{1}, whole).value)
	f.Fuzz(func(t *testing.T, b []byte) {
		if e, err := parseFile(b); err == nil && !bytes.Equal(fileIndexWrite(1, e.held, e.storageID, e.state).value, b) {
			t.Error("it is written back differently")
		}
	})
}

func FuzzSlot(f *testing.F) {
	f.Add(slot(1).key())
	f.Fuzz(func(t *testing.T, b []byte) {
		if n, err := parseSlot(b); err == nil && (n == 0 || !bytes.Equal(n.key(), b)) {
			t.Errorf("%x is read as %d", b, n)
		}
	})
}

func FuzzPartialEntry(f *testing.F) {
	have := bitset.New(12).Set(1).Set(2).Set(11)
	f.Add(partialIndexWrite(newPartial(file("a", 1, randomContent(1, 10*block+1)).Signed, 0, storageID{}), marshalVector(have)).value)
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := parsePartial(make([]byte, len(storageID{})), b)
		if err != nil {
			return
		}
		have, size := p.have.Clone(), p.bytes
		p.restoreProgress(marshalVector(have))
		if size > p.blob.Size || p.bytes != size || !p.have.Equal(have) {
			t.Errorf("%d of %d bytes came back as %d", size, p.blob.Size, p.bytes)
		}
	})
}

func FuzzSubscriptions(f *testing.F) {
	f.Add(subscriptionsIndexWrite([]string{"maps", "*"}).value)
	f.Fuzz(func(t *testing.T, b []byte) {
		if patterns, err := parseSubscriptions(b); err == nil && !slices.Equal(subscriptionsIndexWrite(patterns).value, b) {
			t.Errorf("%q is written back differently", patterns)
		}
	})
}

func FuzzPosition(f *testing.F) {
	f.Add(journalPosition{1, 2, 3}.indexWrite().value)
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, err := parsePosition(b); err == nil && !bytes.HasPrefix(b, p.indexWrite().value) {
			t.Errorf("%+v is written back differently", p)
		}
	})
}
