package filestore

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
)

var errAbandoned = errors.New("the partial file was abandoned")

// A Partial is a snapshot of one form of a version that has begun to arrive. To write
// its blocks use an [Incoming], and to read them use a [Part].
type Partial struct {
	Certificate *certs.Certificate
	Form        certs.Form
	Bytes, Size uint64 // the bytes of the form that have arrived, and its full size
	// Digest is a hash of which blocks have arrived. It changes whenever that set does.
	Digest [sha256.Size]byte
}

// A partial is one form of a version that is being received, or an encoding that is kept
// for sharing. Store.mu guards every field that can change, unless its comment names
// another lock.
type partial struct {
	file      certs.FileID
	storageID storageID
	blob      certs.Blob
	layout    certs.Layout

	form      certs.Form // which form of cert the blob is
	shareOnly bool       // it is an encoding that was begun only to be shared
	// node is the only tree node of a blob that has no tree file. The slice may be
	// replaced, but its bytes are never changed.
	node          []byte
	cert          *certs.Signed
	have          *bitset.BitSet // the data blocks that are written, by block number
	bytes         uint64         // the total size of those blocks
	savedProgress []byte         // the progress that is saved in the index, or nil
	// needsRecheck has the blocks that were written so long ago that they must be hashed
	// again before the file is installed.
	needsRecheck  *bitset.BitSet
	damagedBlocks []uint32  // the blocks that have failed that recheck so far
	lastWrite     time.Time // when a block was last written, or zero if none was since Open
	// reusesContent means that the installed version has the same content, so no blocks
	// are needed.
	reusesContent bool
	users         int  // how many Incoming handles and decode jobs are using it
	queued        bool // it is in Store.ready
	// writeErr points to the same error as all the open Incoming handles. When a write is
	// lost, failWriters sets that error, and gives later handles a fresh one. The open
	// handles must fail, because their writers may rely on tree nodes that are not on disk.
	writeErr   *error
	done       bool  // it has been installed or abandoned
	abandonErr error // why it was abandoned, or nil

	fileMu         sync.Mutex  // held while the incoming file is written, moved or removed
	created        bool        // the incoming file has been created; guarded by fileMu
	movedOrRemoved bool        // the incoming file may no longer be written; guarded by fileMu
	files          *packedFile // the files that are open for writing, or nil; guarded by fileMu
}

func newPartial(c *certs.Signed, form certs.Form, id storageID) *partial {
	blob := c.BlobOf(form)
	layout := certs.NewLayout(blob.Size)
	return &partial{
		file: c.FileID(), storageID: id, blob: blob, layout: layout, cert: c, form: form,
		have: bitset.New(uint(layout.Blocks())), needsRecheck: new(bitset.BitSet), writeErr: new(error),
	}
}

func (p *partial) complete() bool { return p.reusesContent || p.bytes == p.blob.Size }

// installable reports whether the next commit can install p.
func (p *partial) installable() bool {
	return !p.done && p.form == certs.Plain && (p.reusesContent || p.complete() && !p.needsRecheck.Any())
}

func (p *partial) snapshot() Partial {
	return Partial{&p.cert.Certificate, p.form, p.bytes, p.blob.Size, sha256.Sum256(marshalVector(p.have))}
}

// markWritten records that the blocks from first up to but not including end are written.
// It ignores tree nodes.
func (p *partial) markWritten(first, end uint32) {
	for n := max(first, p.layout.Nodes()); n < end; n++ {
		if !p.have.Test(uint(n)) {
			p.have.Set(uint(n))
			p.bytes += uint64(p.layout.Len(n))
		}
	}
}

// failWriters makes every Incoming that is open on p fail with err. Handles that are
// opened later are not affected.
func (p *partial) failWriters(err error) {
	*p.writeErr = err
	p.writeErr = new(error)
}

// An Incoming is one writer's handle on a partial that is arriving. Several writers may
// work on the same partial at once.
type Incoming struct {
	store    *Store
	partial  *partial
	writeErr *error
	closed   bool
}

// holdsContent reports whether c's content is already installed, so that installing c
// would change no file.
func (e *entry) holdsContent(c *certs.Certificate) bool {
	return e.state == whole && e.held.Withdrawn == c.Withdrawn && e.held.Blob() == c.Blob()
}

// endPartial removes a partial from the store. reason is nil if it was installed.
// Otherwise it is abandoned, and the next commit removes its files and its record in the
// index. The caller holds mu.
func (s *Store) endPartial(p *partial, reason error) {
	p.done = true
	p.abandonErr = reason
	s.removeQuotaPartial(p)
	key := keyOf(p.blob)
	s.partialsByBlob[key] = slices.DeleteFunc(s.partialsByBlob[key], func(other *partial) bool { return other == p })
	if len(s.partialsByBlob[key]) == 0 {
		delete(s.partialsByBlob, key)
	}
	e := s.entries[p.file]
	e.partials = slices.DeleteFunc(e.partials, func(other *partial) bool { return other == p })
	if e.held == nil && len(e.partials) == 0 {
		delete(s.entries, p.file)
	}
	if reason != nil {
		s.dirtyPartials[p] = struct{}{}
	}
	s.changes.add(p.file)
}

// Blob returns the blob that is being received.
func (in *Incoming) Blob() certs.Blob { return in.partial.blob }

// Have returns the data blocks that are stored, by block number. Tree nodes are not
// included: a writer that resumes must write the nodes that it needs again. It does no
// I/O.
func (in *Incoming) Have() *bitset.BitSet {
	in.store.mu.Lock()
	defer in.store.mu.Unlock()
	return in.partial.have.Clone()
}

// Complete reports whether the version needs no more blocks. It does no I/O.
func (in *Incoming) Complete() bool {
	in.store.mu.Lock()
	defer in.store.mu.Unlock()
	return in.partial.complete()
}

// Result reports whether this attempt is over. If it is, err is the reason why the version
// was not installed, or nil if it was installed. It does no I/O.
func (in *Incoming) Result() (done bool, err error) {
	in.store.mu.Lock()
	defer in.store.mu.Unlock()
	if in.partial.done {
		return true, in.partial.abandonErr
	}
	return *in.writeErr != nil, *in.writeErr
}

// Write stores the blocks from first up to but not including end, which are concatenated
// in packed. The caller must have verified them, and must write a tree node before the
// blocks under it. After an error, the caller must call Close and then Begin again.
func (in *Incoming) Write(first, end uint32, packed []byte) error {
	s, p := in.store, in.partial
	if first > end || end > p.layout.Blocks() || int64(len(packed)) != p.layout.Offset(end)-p.layout.Offset(first) {
		return fmt.Errorf("%d bytes are not blocks %d to %d of the file", len(packed), first, end)
	}
	p.fileMu.Lock()
	defer p.fileMu.Unlock()
	if done, err := in.Result(); done || p.movedOrRemoved {
		return err
	}
	err := s.disk.writeBlocks(p, first, packed)
	if err != nil {
		_ = closeIncomingFiles(p)
	}
	if errors.Is(err, syscall.EROFS) {
		s.index.noteFailure(err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		p.failWriters(err)
	}
	if isNotExist(err) && !p.done && !s.entries[p.file].installing {
		s.endPartial(p, err) // the incoming file has disappeared, so the next Begin starts from nothing
	}
	if *in.writeErr != nil {
		return *in.writeErr
	}
	if first == 0 && end > 0 && p.layout.Nodes() == 1 {
		p.node = bytes.Clone(packed[:p.layout.Len(0)])
	}
	p.noteWrite(time.Now())
	p.markWritten(first, end)
	s.dirtyPartials[p] = struct{}{}
	s.queueForDecoding(p)
	return nil
}

// Close releases the handle. The blocks that were written are kept for a later Begin. It
// does no I/O.
func (in *Incoming) Close() {
	s, p := in.store, in.partial
	s.mu.Lock()
	defer s.mu.Unlock()
	if in.closed {
		return
	}
	in.closed = true
	p.users--
	switch {
	case p.done || p.users > 0:
	case (p.bytes == 0 || p.shareOnly) && !p.complete():
		s.endPartial(p, errAbandoned)
	default:
		s.changes.add(p.file)
	}
}
