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

var errGivenUp = errors.New("the partial file was given up")

// A Partial is a snapshot of a version that has begun to arrive, in one form.
type Partial struct {
	Certificate *certs.Certificate
	Form        certs.Form
	Bytes, Size uint64 // how much of the form has come, and its size
	// Digest differs between any two sets of blocks.
	Digest [sha256.Size]byte
}

// A partial is a form of a version on its way into the store, or an encoding that
// is kept. Store.mu guards all that can change, unless noted.
type partial struct {
	file   certs.FileID
	body   bodyID
	blob   certs.Blob
	layout certs.Layout

	form  certs.Form // of cert
	extra bool       // an encoding that was begun only to be kept
	node  []byte     // the one tree node of a blob that has no tree file; replaced, never changed
	cert  *certs.Signed
	have  *bitset.BitSet // data blocks written, by block number
	bytes uint64         // in those blocks
	saved []byte         // the vector in the index, or nil
	// stale has the blocks that have lain on the disk so long that they must be hashed
	// again before the file is installed.
	stale   *bitset.BitSet
	rotten  []uint32  // found among them so far
	written time.Time // when blocks last came in this run
	// reuse means that the held version has this content, so none need come.
	reuse  bool
	users  int
	queued bool // in Store.ready
	// fault is replaced, once set, when a write is lost: the handles of that
	// time may believe in tree nodes that are not on disk.
	fault *error
	done  bool // installed, or else given up because of fate
	fate  error

	io      sync.Mutex  // held while the part file is written, moved or removed
	created bool        // guarded by io
	gone    bool        // guarded by io
	open    *packedFile // guarded by io
}

func newPartial(c *certs.Signed, form certs.Form, body bodyID) *partial {
	blob := c.BlobOf(form)
	layout := certs.NewLayout(blob.Size)
	return &partial{
		file: c.FileID(), body: body, blob: blob, layout: layout, cert: c, form: form,
		have: bitset.New(uint(layout.Blocks())), stale: new(bitset.BitSet), fault: new(error),
	}
}

func (p *partial) complete() bool { return p.reuse || p.bytes == p.blob.Size }

// installable reports whether only a commit stands between p and the files folder.
func (p *partial) installable() bool {
	return !p.done && p.form == certs.Plain && (p.reuse || p.complete() && !p.stale.Any())
}

func (p *partial) snapshot() Partial {
	return Partial{&p.cert.Certificate, p.form, p.bytes, p.blob.Size, sha256.Sum256(marshalVector(p.have))}
}

// mark notes that the data blocks among first to end are written.
func (p *partial) mark(first, end uint32) {
	for n := max(first, p.layout.Nodes()); n < end; n++ {
		if !p.have.Test(uint(n)) {
			p.have.Set(uint(n))
			p.bytes += uint64(p.layout.Len(n))
		}
	}
}

func (p *partial) fail(err error) {
	*p.fault = err
	p.fault = new(error)
}

// An Incoming is one writer's hold on a version that is arriving. Several
// writers may work on the same version at once.
type Incoming struct {
	store   *Store
	partial *partial
	fault   *error
	closed  bool
}

// holdsContent reports whether c needs nothing on disk to change.
func (e *entry) holdsContent(c *certs.Certificate) bool {
	return e.presence == whole && e.held.Withdrawn == c.Withdrawn && e.held.Blob() == c.Blob()
}

// finish ends a partial. If it was not installed, the next commit removes its
// traces. The caller holds mu.
func (s *Store) finish(p *partial, fate error) {
	p.done, p.fate = true, fate
	s.dropArriving(p)
	key := keyOf(p.blob)
	s.parts[key] = slices.DeleteFunc(s.parts[key], func(other *partial) bool { return other == p })
	if len(s.parts[key]) == 0 {
		delete(s.parts, key)
	}
	e := s.entries[p.file]
	e.partials = slices.DeleteFunc(e.partials, func(other *partial) bool { return other == p })
	if e.held == nil && len(e.partials) == 0 {
		delete(s.entries, p.file)
	}
	if fate != nil {
		s.touched[p] = struct{}{}
	}
	s.changes.add(p.file)
}

// Blob returns what is arriving.
func (in *Incoming) Blob() certs.Blob { return in.partial.blob }

// Have returns the data blocks that are stored, by block number. Tree nodes
// are not counted: a writer that resumes writes again those that it needs. It
// does no I/O.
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

// Result reports whether this attempt is over, and if so the reason for which
// the version was not installed, or nil. It does no I/O.
func (in *Incoming) Result() (done bool, err error) {
	in.store.mu.Lock()
	defer in.store.mu.Unlock()
	if in.partial.done {
		return true, in.partial.fate
	}
	return *in.fault != nil, *in.fault
}

// Write stores blocks first up to but not including end, laid end to end in
// packed. The caller has verified them, and writes a node before the blocks
// under it. After an error, Close and Begin again.
func (in *Incoming) Write(first, end uint32, packed []byte) error {
	s, p := in.store, in.partial
	if first > end || end > p.layout.Blocks() || int64(len(packed)) != p.layout.Offset(end)-p.layout.Offset(first) {
		return fmt.Errorf("%d bytes are not blocks %d to %d of the file", len(packed), first, end)
	}
	p.io.Lock()
	defer p.io.Unlock()
	if done, err := in.Result(); done || p.gone {
		return err
	}
	err := s.disk.writeBlocks(p, first, packed)
	if err != nil {
		_ = closePart(p)
	}
	if errors.Is(err, syscall.EROFS) {
		s.index.noteFailure(err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		p.fail(err)
	}
	if isAbsent(err) && !p.done && !s.entries[p.file].installing {
		s.finish(p, err) // the next Begin starts afresh
	}
	if *in.fault != nil {
		return *in.fault
	}
	if first == 0 && end > 0 && p.layout.Nodes() == 1 {
		p.node = bytes.Clone(packed[:p.layout.Len(0)])
	}
	p.noteWrite(time.Now())
	p.mark(first, end)
	s.touched[p] = struct{}{}
	s.mayDecode(p)
	return nil
}

// Close gives up the hold. What was written stays, for a later Begin. It does
// no I/O.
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
	case (p.bytes == 0 || p.extra) && !p.complete():
		s.finish(p, errGivenUp)
	default:
		s.changes.add(p.file)
	}
}
