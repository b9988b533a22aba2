// Package filestore stores what a device holds. Complete files are ordinary files.
// Certificates, provider records, subscriptions and the vectors of received blocks
// are in a bbolt index beside them.
//
// A partial is a blob that is stored but is not an installed file. It is either one form
// of a version that is being received, or a complete encoding that is kept for sharing.
// Its data is in an incoming file, and its hash tree in a tree file. When the plain form
// is complete, Commit installs it: the incoming file is renamed into the files folder.
// The newest version of a file that has been installed is called the held version.
//
// Three types refer to a partial. An [Incoming] is a handle for writing it, a [Partial]
// is a snapshot of its progress, and a [Part] names it for reading.
//
// A program that reads the files folder sees either a whole old version or a whole new
// one. Nothing is durable or visible until Commit. A store that is only read is never
// written.
//
// The package knows nothing of peers or frames, and no other package uses bbolt.
// docs/internals/storage.md describes the layout on disk.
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
	// ErrHeld means that the version is already installed and whole.
	ErrHeld = errors.New("this version is already held")
	// ErrOlder means that a later version under the same key has been installed.
	ErrOlder = errors.New("a newer version is held")
	// ErrRenumbered is a kind of ErrOlder. The refused version either reuses the number of
	// the held version, or has a lower number but a later publication time. Both suggest
	// that the publisher has lost track of its version numbers.
	ErrRenumbered = fmt.Errorf("%w, but this one reuses its number or was published later", ErrOlder)
)

// A Store holds one device's files. It is safe for concurrent use. A method whose comment
// says that it does no I/O also never waits for the I/O of another method.
type Store struct {
	trust     *certs.Trust
	disk      *disk
	index     *index
	openFiles openFileCache
	scrub     scrubState

	// These mutexes are locked before mu.
	decodeMu   sync.Mutex // held during Decode
	commitMu   sync.Mutex // held while a commit, a removal or a repair changes installed files
	providerMu sync.Mutex // makes the order of saved provider records match trust.Add

	watcher func(*certs.Certificate, bool) // guarded by commitMu

	mu            sync.Mutex
	entries       map[certs.FileID]*entry
	lastSlot      slot                 // the highest slot that has been assigned
	filesInFolder map[providerPath]int // how many whole files each folder contains, at any depth
	subscriptions []string
	unsavedWrites []indexWrite          // what the next commit must write to the index
	dirtyPartials map[*partial]struct{} // the partials that the next commit must look at
	ready         []*partial            // complete partials that are waiting for a place in a batch
	changes       changeFeed
	needsPurge    map[string]bool // the providers with a new catalogue whose old-key files must still be purged

	partialsByBlob map[blobKey][]*partial // all partials, by the start of their blob id
	undecoded      map[*partial]struct{}  // complete encodings that may need decoding
	badEncodings   map[certs.Hash]bool    // the root hashes of encodings that did not produce their file

	limits            Limits
	heldBytes         uint64                              // the total size of the files that count against the quota
	quotaPartials     map[*partial]struct{}               // the partials that count against the quota: all except those of catalogues
	quotaPartialsSize uint64                              // the total size that those partials have when complete
	noRoom            map[certs.FileID]*certs.Certificate // the versions that were refused for lack of room
	// unwantedCache has the unwanted files, smallest first. It may include files that have
	// been removed since it was built. It is nil when it must be rebuilt.
	unwantedCache []*entry
}

// A contentState is the last known state of the held version's content. The values are
// stored in the index, so they must not change.
type contentState uint8

const (
	absent  contentState = iota // removed on purpose
	whole                       // installed and intact
	damaged                     // altered, unreadable or missing; it may still take up its space
)

// An entry is everything that the store knows about one file.
type entry struct {
	held        *certs.Certificate // the newest version installed, or nil
	state       contentState
	storageID   storageID
	slot        slot // 0 until a version is first installed
	installing  bool // a commit is installing a version, so the file on disk may be newer than held
	partials    []*partial
	fingerprint int64 // from the file's last statTimes, or 0
}

// A File is a snapshot of what the store has of one file. The certificates belong to the
// store and must not be changed.
type File struct {
	ID certs.FileID
	// Held is the newest version that was installed, or nil.
	Held *certs.Certificate
	// Whole is false if Held's content was found damaged, was removed, or was replaced by
	// a folder of the same name.
	Whole bool
	// Damaged is true if Held's content was found damaged.
	Damaged bool
	// Partials are the newer versions that have begun to arrive.
	Partials []Partial
	// Least is the size of the smallest form of Held that the store can share.
	Least uint64
}

// Open opens the store in dir, creating it if necessary, and adds its provider records to
// trust. It finishes any work that a power cut interrupted. It refuses a store of a later
// format, and does not change it.
func Open(dir string, trust *certs.Trust) (*Store, error) {
	s := &Store{
		trust:         trust,
		dirtyPartials: map[*partial]struct{}{},
		needsPurge:    map[string]bool{},
		undecoded:     map[*partial]struct{}{},
		badEncodings:  map[certs.Hash]bool{},
		noRoom:        map[certs.FileID]*certs.Certificate{},
	}
	if err := s.open(dir); err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", dir, errors.Join(err, s.closeFiles()))
	}
	s.findInterruptedPurges()
	return s, nil
}

// Close calls CommitBriefly and releases the store. No other call may be in progress.
func (s *Store) Close() error {
	_, _, err := s.CommitBriefly()
	return errors.Join(err, s.closeFiles())
}

// closeFiles closes the index and all open files, without a commit.
func (s *Store) closeFiles() (err error) {
	s.openFiles.closeAll()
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

// AddProvider calls [certs.Trust.Add]. If the record is accepted, the next Commit saves
// it.
func (s *Store) AddProvider(p certs.Provider) (bool, error) {
	s.providerMu.Lock()
	defer s.providerMu.Unlock()
	added, err := s.trust.Add(p)
	if added {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unsavedWrites = append(s.unsavedWrites, providerIndexWrite(p))
	}
	return added, err
}

// SetAuthorities calls [certs.Trust.SetAuthorities], and then adds the stored provider
// records to the trust again. That restores the records of a CA that was removed and is
// now trusted again.
func (s *Store) SetAuthorities(authorities ...certs.Authority) error {
	// Commits are locked out, because during one a record may be neither in the index nor
	// in s.unsavedWrites.
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.providerMu.Lock()
	defer s.providerMu.Unlock()
	s.trust.SetAuthorities(authorities...)
	err := s.index.view(func(tx *bbolt.Tx) error { return scan(tx, bucketProviders, s.loadProvider) })
	s.mu.Lock()
	unsaved := slices.Clone(s.unsavedWrites)
	s.mu.Unlock()
	for _, write := range unsaved {
		if write.bucket == bucketProviders {
			err = errors.Join(err, s.loadProvider(write.key, write.value))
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

// SetSubscriptions sets the subscription patterns, which the next Commit saves. The store
// does not interpret them.
func (s *Store) SetSubscriptions(patterns []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(patterns, s.subscriptions) {
		s.subscriptions = slices.Clone(patterns)
		s.unsavedWrites = append(s.unsavedWrites, subscriptionsIndexWrite(patterns))
	}
}

// Pending reports whether Commit has anything to do. It does no I/O.
func (s *Store) Pending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.unsavedWrites)+len(s.dirtyPartials)+len(s.ready)+len(s.needsPurge) > 0
}

// File returns what the store has of a file, which may be nothing. It does no
// I/O.
func (s *Store) File(id certs.FileID) File {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := File{ID: id}
	if e := s.entries[id]; e != nil {
		f.Held = e.held
		f.Whole = e.state == whole
		f.Damaged = e.state == damaged
		if f.Whole {
			f.Least = e.held.Size
		}
		for _, p := range e.partials {
			if kept := e.keepsEncoding(p); kept && p.complete() {
				f.Least = min(f.Least, p.blob.Size)
			} else if !kept && p.bytes > 0 {
				f.Partials = append(f.Partials, p.snapshot())
			}
		}
	}
	return f
}

// IDs returns the sorted ids of all the files that the store knows about. It does no I/O.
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

// entry returns a file's entry, and creates it if necessary. The caller holds mu.
func (s *Store) entry(id certs.FileID) *entry {
	e := s.entries[id]
	if e == nil {
		e = &entry{}
		s.entries[id] = e
	}
	return e
}

// checkReplaceableBy returns nil if c may replace the held version. e may be nil.
//
// Versions are compared only if the same key signed both. The caller has checked that c is
// signed by the provider's current key, and such a version replaces anything that another
// key signed.
func (e *entry) checkReplaceableBy(c *certs.Certificate) error {
	if e == nil || e.held == nil || e.held.Key != c.Key {
		return nil
	}
	held, offered := e.held.Stamp(), c.Stamp()
	switch {
	case held.After(offered) && (c.Version == e.held.Version || c.Published > e.held.Published):
		return ErrRenumbered
	case held.After(offered):
		return ErrOlder
	case held == offered && e.state == whole:
		return ErrHeld
	}
	return nil
}

// Withdraws reports whether c is the withdrawal of a file that is installed. It does no
// I/O.
func (s *Store) Withdraws(c *certs.Certificate) bool {
	if !c.Withdrawn {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.entries[c.FileID()].hasFile()
}
