package importer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/pattern"
)

const (
	// forgetAfter is how long a PollSession keeps its state. It limits how long a wrong "not
	// modified" answer can hide a change.
	forgetAfter = 24 * time.Hour
	// maxNoRoom is how many files that did not fit are remembered for each provider.
	maxNoRoom = 32
)

// A PollSession imports from one source repeatedly. It reads a manifest again only if that could
// bring something new. Its state is kept only in memory. Make a new PollSession when the trusted
// CAs or the subscriptions change.
type PollSession struct {
	store      *filestore.Store
	subscribed pattern.List
	fetchLock  FetchLock
	state      *repoState
	stateSince time.Time // when state was created
}

// A FetchLock lets only one of several sessions fetch files at a time, so that they do not all
// fetch the same file from different mirrors.
type FetchLock chan struct{}

// NewFetchLock returns a lock that is not held.
func NewFetchLock() FetchLock { return make(FetchLock, 1) }

// NewPollSession returns a session that has not read anything yet.
func NewPollSession(store *filestore.Store, subscribed pattern.List, fetchLock FetchLock) *PollSession {
	return &PollSession{store: store, subscribed: subscribed, fetchLock: fetchLock}
}

// Poll works like Import, with two differences. The report leaves out the files of a manifest that
// was not read again. A file that does not fit in the store is not a failure.
func (s *PollSession) Poll(ctx context.Context, src Repository, progress func(Progress)) (Report, error) {
	if s.state == nil || time.Since(s.stateSince) >= forgetAfter {
		s.state = newRepoState()
		s.stateSince = time.Now()
	}
	return (&job{src: src, store: s.store, subscribed: s.subscribed, progress: progress, repoState: s.state, session: s}).run(ctx)
}

// lockFetch waits for the fetch lock, or until ctx ends. It does nothing if s is nil.
func (s *PollSession) lockFetch(ctx context.Context) (release func()) {
	if s != nil {
		select {
		case s.fetchLock <- struct{}{}:
			return func() { <-s.fetchLock }
		case <-ctx.Done():
		}
	}
	return func() {}
}

// A repoState is what earlier imports have learned about a repository.
type repoState struct {
	listValidator web.Validator
	providers     []string
	byProvider    map[string]*providerState
}

func newRepoState() *repoState { return &repoState{byProvider: map[string]*providerState{}} }

// A providerState is the result of the latest reading of one provider's manifest.
type providerState struct {
	key        certs.KeyID
	trust      trustStatus
	validator  web.Validator   // zero unless the manifest was read as far as needed
	unfinished int             // how many wanted versions are still being fetched, or have failed
	complete   []certs.FileID  // the wanted files that were complete in the store
	noRoom     []*certs.Signed // the smallest wanted files that did not fit in the store

	forged     int  // how many certificates had a bad signature
	abandoned  bool // the provider's other certificates are not worth trying
	renumbered bool // failRenumbered has already reported this provider
}

func (p *providerState) markComplete(c *certs.Signed) {
	p.unfinished--
	p.complete = append(p.complete, c.FileID())
}

func (p *providerState) markNoRoom(c *certs.Signed) {
	p.unfinished--
	p.noRoom = append(p.noRoom, c)
	slices.SortFunc(p.noRoom, func(a, b *certs.Signed) int { return cmp.Compare(a.Size, b.Size) })
	p.noRoom = p.noRoom[:min(len(p.noRoom), maxNoRoom)]
}

// isUpToDate reports whether every wanted file that fitted was installed, and is still intact. If
// not, even an unchanged manifest must be read again. p may be nil.
func (p *providerState) isUpToDate(store *filestore.Store) bool {
	damaged := func(id certs.FileID) bool { return !store.File(id).Whole }
	return p != nil && p.unfinished <= 0 && !slices.ContainsFunc(p.complete, damaged)
}

// tryToMakeRoom asks the store to begin each file that had no room, until there is one that it no
// longer refuses for lack of room. It reports whether there was one. The store may evict other
// files and commit in order to make the room.
func (p *providerState) tryToMakeRoom(store *filestore.Store) (hasRoom bool) {
	for _, c := range p.noRoom {
		in, err := store.Begin(c)
		if err == nil {
			in.Close()
		}
		if !errors.Is(err, filestore.ErrNoRoom) {
			return true
		}
	}
	return false
}
