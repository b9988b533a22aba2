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
	// forgetAfter is how long a Watch keeps its state. It limits how long a wrong "not modified"
	// answer can hide a change.
	forgetAfter = 24 * time.Hour
	// maxUnfit is how many files that did not fit are remembered for each provider.
	maxUnfit = 32
)

// A Watch imports from one source repeatedly. It reads a manifest again only if that could bring
// something new. Its state is kept only in memory. Make a new Watch when the trusted CAs or the
// subscriptions change.
type Watch struct {
	store      *filestore.Store
	wanted     pattern.List
	fetchLock  FetchLock
	state      *repoState
	stateSince time.Time // when state was created
}

// A FetchLock lets only one of several watches fetch files at a time, so that they do not all fetch
// the same file from different mirrors.
type FetchLock chan struct{}

// NewFetchLock returns a lock that is not held.
func NewFetchLock() FetchLock { return make(FetchLock, 1) }

// NewWatch returns a watch that has not read anything yet.
func NewWatch(store *filestore.Store, wanted pattern.List, fetchLock FetchLock) *Watch {
	return &Watch{store: store, wanted: wanted, fetchLock: fetchLock}
}

// Poll works like Import, with two differences. The report leaves out the files of a manifest that
// was not read again. A file that does not fit in the store is not a failure.
func (w *Watch) Poll(ctx context.Context, src Repository, progress func(Progress)) (Report, error) {
	if w.state == nil || time.Since(w.stateSince) >= forgetAfter {
		w.state = newRepoState()
		w.stateSince = time.Now()
	}
	return (&job{src: src, store: w.store, wanted: w.wanted, progress: progress, repoState: w.state, watch: w}).run(ctx)
}

// lockFetch waits for the fetch lock, or until ctx ends. It does nothing if w is nil.
func (w *Watch) lockFetch(ctx context.Context) (release func()) {
	if w != nil {
		select {
		case w.fetchLock <- struct{}{}:
			return func() { <-w.fetchLock }
		case <-ctx.Done():
		}
	}
	return func() {}
}

// A repoState is what earlier imports have learned about a repository.
type repoState struct {
	indexValidator web.Validator
	providers      []string
	byProvider     map[string]*providerState
}

func newRepoState() *repoState { return &repoState{byProvider: map[string]*providerState{}} }

// A providerState is the result of the latest reading of one provider's manifest.
type providerState struct {
	key        certs.KeyID
	trust      trustStatus
	validator  web.Validator   // zero unless the manifest was read as far as needed
	unfinished int             // how many wanted versions are still being fetched, or have failed
	complete   []certs.FileID  // the wanted files that were complete in the store
	unfit      []*certs.Signed // the smallest wanted files that did not fit in the store

	forged     int  // how many certificates had a bad signature
	abandoned  bool // the provider's other certificates are not worth trying
	renumbered bool // failRenumbered has already reported this provider
}

func (p *providerState) markComplete(c *certs.Signed) {
	p.unfinished--
	p.complete = append(p.complete, c.FileID())
}

func (p *providerState) markUnfit(c *certs.Signed) {
	p.unfinished--
	p.unfit = append(p.unfit, c)
	slices.SortFunc(p.unfit, func(a, b *certs.Signed) int { return cmp.Compare(a.Size, b.Size) })
	p.unfit = p.unfit[:min(len(p.unfit), maxUnfit)]
}

// validatorForPoll returns the validator to use when asking for the manifest. It returns the zero
// validator, which forces a new read, if an unchanged manifest could now bring more than before.
// That is so if a file failed, has been damaged since, or may fit now.
func (p *providerState) validatorForPoll(store *filestore.Store) web.Validator {
	damaged := func(id certs.FileID) bool { return !store.File(id).Whole }
	fits := func(c *certs.Signed) bool {
		in, err := store.Begin(c)
		if err == nil {
			in.Close()
		}
		return !errors.Is(err, filestore.ErrNoRoom)
	}
	if p == nil || p.unfinished > 0 || slices.ContainsFunc(p.complete, damaged) {
		return web.Validator{}
	}
	fitsNow := slices.ContainsFunc(p.unfit, fits)
	if fitsNow {
		return web.Validator{}
	}
	return p.validator
}
