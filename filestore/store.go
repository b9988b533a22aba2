// Package filestore keeps what a device holds: complete files as ordinary
// files, and certificates, provider records, subscriptions and receive vectors
// in a bbolt index beside them.
//
// A reader of the files folder sees a whole old version or a whole new one.
// Nothing is durable, or visible, until Commit; a store that is only read is
// never written. The package knows nothing of peers or frames, and is the only
// one that uses bbolt. docs/internals/storage.md gives the layout on disk.
package filestore

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"go.etcd.io/bbolt"

	"broadside/certs"
)

// The reasons for which a store refuses something.
var (
	// ErrLocked means that another Store has the folder open.
	ErrLocked = errors.New("in use by another broadside process")
	// ErrHeld means that the version is in place and whole.
	ErrHeld = errors.New("this version is already held")
	// ErrOlder means that a later version under the same key has been installed.
	ErrOlder = errors.New("a newer version is held")
	// ErrRenumbered is ErrOlder for a version that has the number of the one that is
	// held, or a later date: its publisher has lost count.
	ErrRenumbered = fmt.Errorf("%w, though this one is no earlier", ErrOlder)
)

// A Store is one device's files. It is safe for concurrent use. The methods
// that do no I/O say so, and never wait for one that does.
type Store struct {
	trust  *certs.Trust
	disk   *disk
	index  *index
	bodies bodyCache
	upkeep upkeep

	// These are taken before mu.
	decoding   sync.Mutex
	committing sync.Mutex
	adding     sync.Mutex // keeps provider records in the order of the trust's

	watcher func(*certs.Certificate, bool) // guarded by committing

	mu            sync.Mutex
	entries       map[certs.FileID]*entry
	lastSlot      slot           // the highest that has been given out
	folders       map[folder]int // how many whole files lie under each
	subscriptions []string
	unsaved       []change              // for the next commit
	touched       map[*partial]struct{} // partials with something to commit
	ready         []*partial            // complete, and waiting for room in a batch
	changes       changeFeed
	unswept       map[string]bool // providers with a catalogue that sweep has not seen

	parts     map[partKey][]*partial
	undecoded map[*partial]struct{} // the complete encodings that may be waiting
	faulty    map[certs.Hash]bool   // the roots of encodings that did not give their file

	limits       Limits
	heldBytes    uint64                // in the entries that occupy space
	arriving     map[*partial]struct{} // the partials of all entries, less catalogues
	arrivingSize uint64                // of their blobs, once complete
	unfit        map[certs.FileID]*certs.Certificate
	// spares has the unwanted files, smallest first, and some that have gone since.
	// It is nil when it has to be made afresh.
	spares []*entry
}

// A presence says what has become of the held version's content, as far as is
// known. The values are stored.
type presence uint8

const (
	absent  presence = iota // removed on purpose
	whole                   // in place
	damaged                 // altered, unreadable or missing; it may still take up its space
)

// An entry is all that is known of one file.
type entry struct {
	held       *certs.Certificate // the newest version installed, or nil
	presence   presence
	body       bodyID
	slot       slot // 0 until a version is first installed
	installing bool // the file on disk may be ahead of held
	partials   []*partial
	mark       int64 // of the last glance at the file, or 0
}

// A File is a snapshot of what the store has of one file. The certificates are
// shared and must not be changed.
type File struct {
	ID certs.FileID
	// Held is the newest version that was installed, or nil.
	Held *certs.Certificate
	// Whole is false if Held's content was found damaged, was removed, or had to
	// make way for a folder.
	Whole bool
	// Damaged is true in the first of those cases.
	Damaged bool
	// Partials are the newer versions that have begun to arrive.
	Partials []Partial
	// Least is the size of the smallest form of Held that the store can pass on.
	Least uint64
}

// Open opens the store in dir, creating it if need be, and adds its provider
// records to trust. It finishes whatever a power cut interrupted. A store of a later
// format is refused and left as it is.
func Open(dir string, trust *certs.Trust) (*Store, error) {
	s := &Store{
		trust:     trust,
		touched:   map[*partial]struct{}{},
		unswept:   map[string]bool{},
		undecoded: map[*partial]struct{}{},
		faulty:    map[certs.Hash]bool{},
		unfit:     map[certs.FileID]*certs.Certificate{},
	}
	if err := s.open(dir); err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", dir, errors.Join(err, s.release()))
	}
	s.noteUnswept()
	return s, nil
}

// Close calls CommitBriefly and releases the store. No other call may be under way.
func (s *Store) Close() error {
	_, _, err := s.CommitBriefly()
	return errors.Join(err, s.release())
}

func (s *Store) release() (err error) {
	s.bodies.closeAll()
	if s.index != nil {
		err = s.index.close()
	}
	if s.disk != nil {
		err = errors.Join(err, s.disk.close())
	}
	return err
}

// Rebuilt returns what was wrong with the index if it has had to be rebuilt
// since Open, and nil otherwise. It does no I/O.
func (s *Store) Rebuilt() error {
	if cause := s.index.rebuilt.Load(); cause != nil {
		return *cause
	}
	return nil
}

// AddProvider is [certs.Trust.Add], and keeps the record from the next Commit on.
func (s *Store) AddProvider(p certs.Provider) (bool, error) {
	s.adding.Lock()
	defer s.adding.Unlock()
	added, err := s.trust.Add(p)
	if added {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unsaved = append(s.unsaved, providerChange(p))
	}
	return added, err
}

// SetAuthorities is [certs.Trust.SetAuthorities], and takes up again the stored records
// under a CA that has come back.
func (s *Store) SetAuthorities(authorities ...certs.Authority) error {
	s.committing.Lock() // or a record could be in neither the index nor unsaved
	defer s.committing.Unlock()
	s.adding.Lock()
	defer s.adding.Unlock()
	s.trust.SetAuthorities(authorities...)
	err := s.index.view(func(tx *bbolt.Tx) error { return scan(tx, bucketProviders, s.loadProvider) })
	s.mu.Lock()
	unsaved := slices.Clone(s.unsaved)
	s.mu.Unlock()
	for _, c := range unsaved {
		if c.bucket == bucketProviders {
			err = errors.Join(err, s.loadProvider(c.key, c.value))
		}
	}
	return err
}

// Subscriptions returns what SetSubscriptions last set. It does no I/O.
func (s *Store) Subscriptions() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.subscriptions)
}

// SetSubscriptions keeps patterns from the next Commit on. The store does not
// interpret them.
func (s *Store) SetSubscriptions(patterns []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(patterns, s.subscriptions) {
		s.subscriptions = slices.Clone(patterns)
		s.unsaved = append(s.unsaved, subscriptionsChange(patterns))
	}
}

// Pending reports whether Commit has anything to do. It does no I/O.
func (s *Store) Pending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.unsaved)+len(s.touched)+len(s.ready)+len(s.unswept) > 0
}

// File returns what the store has of a file, which may be nothing. It does no
// I/O.
func (s *Store) File(id certs.FileID) File {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := File{ID: id}
	if e := s.entries[id]; e != nil {
		f.Held, f.Whole, f.Damaged = e.held, e.presence == whole, e.presence == damaged
		if f.Whole {
			f.Least = e.held.Size
		}
		for _, p := range e.partials {
			if kept := e.keeps(p); kept && p.complete() {
				f.Least = min(f.Least, p.blob.Size)
			} else if !kept && p.bytes > 0 {
				f.Partials = append(f.Partials, p.snapshot())
			}
		}
	}
	return f
}

// IDs returns the files of which the store has anything, in order. It does no
// I/O.
func (s *Store) IDs() []certs.FileID {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.entries))
	s.mu.Unlock()
	return sortIDs(ids)
}

func sortIDs(ids []certs.FileID) []certs.FileID {
	slices.SortFunc(ids, func(a, b certs.FileID) int { return bytes.Compare(a[:], b[:]) })
	return ids
}

// entry returns a file's entry, making it if need be. The caller holds mu.
func (s *Store) entry(id certs.FileID) *entry {
	e := s.entries[id]
	if e == nil {
		e = &entry{}
		s.entries[id] = e
	}
	return e
}

// admits returns nil if c may replace what is held. Versions are compared only
// under one key: the caller has checked that c is under the provider's present
// key, which outranks every other, whatever that one signed.
func (e *entry) admits(c *certs.Certificate) error {
	if e == nil || e.held == nil || e.held.Key != c.Key {
		return nil
	}
	held, offered := e.held.Stamp(), c.Stamp()
	switch {
	case held.After(offered) && (c.Version == e.held.Version || c.Published > e.held.Published):
		return ErrRenumbered
	case held.After(offered):
		return ErrOlder
	case held == offered && e.presence == whole:
		return ErrHeld
	}
	return nil
}

// Withdraws reports whether c is the withdrawal of a file that is in place. It does
// no I/O.
func (s *Store) Withdraws(c *certs.Certificate) bool {
	if !c.Withdrawn {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.entries[c.FileID()].visible()
}
