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
	// forgetAfter bounds how long a wrong "not modified" can hide a change.
	forgetAfter = 24 * time.Hour
	maxUnfit    = 32
)

// A Watch imports from one source again and again, and reads only the manifests
// that could bring something. It remembers them in memory alone. Make a new one
// when the trust or the subscriptions change.
type Watch struct {
	store  *filestore.Store
	wanted pattern.List
	turn   Turn
	memory *memory
	begun  time.Time // of the memory
}

// A Turn lets one of several watches fetch at a time, so that mirrors are not all
// asked for the same file.
type Turn chan struct{}

// NewTurn returns a turn that nobody has.
func NewTurn() Turn { return make(Turn, 1) }

// NewWatch returns a watch that remembers nothing yet.
func NewWatch(store *filestore.Store, wanted pattern.List, turn Turn) *Watch {
	return &Watch{store: store, wanted: wanted, turn: turn}
}

// Poll is Import, but the report leaves out the files of a manifest that was not
// read, and a file that does not fit is no failure.
func (w *Watch) Poll(ctx context.Context, src Repository, progress func(Progress)) (Report, error) {
	if w.memory == nil || time.Since(w.begun) >= forgetAfter {
		w.memory, w.begun = newMemory(), time.Now()
	}
	return (&job{src: src, store: w.store, wanted: w.wanted, progress: progress, memory: w.memory, watch: w}).run(ctx)
}

func (w *Watch) takeTurn(ctx context.Context) (release func()) {
	if w != nil {
		select {
		case w.turn <- struct{}{}:
			return func() { <-w.turn }
		case <-ctx.Done():
		}
	}
	return func() {}
}

// A memory is what imports have learnt of a repository.
type memory struct {
	indexMark web.Mark
	providers []string
	parts     map[string]*part
}

func newMemory() *memory { return &memory{parts: map[string]*part{}} }

// A part is what became of the latest reading of one provider's manifest.
type part struct {
	key      certs.KeyID
	standing standing
	mark     web.Mark        // zero unless it was read as far as was needed
	open     int             // wanted versions that are on their way, or have failed
	whole    []certs.FileID  // those that were in place
	unfit    []*certs.Signed // the smallest of those that did not fit

	forged     int
	abandoned  bool // its other certificates are not worth trying
	renumbered bool // that has been reported
}

func (p *part) held(c *certs.Signed) {
	p.open--
	p.whole = append(p.whole, c.FileID())
}

func (p *part) didNotFit(c *certs.Signed) {
	p.open--
	p.unfit = append(p.unfit, c)
	slices.SortFunc(p.unfit, func(a, b *certs.Signed) int { return cmp.Compare(a.Size, b.Size) })
	p.unfit = p.unfit[:min(len(p.unfit), maxUnfit)]
}

// since returns the manifest's mark, unless the same manifest could now give more
// than it did: a file failed, has since been damaged, or may fit now.
func (p *part) since(store *filestore.Store) web.Mark {
	damaged := func(id certs.FileID) bool { return !store.File(id).Whole }
	fits := func(c *certs.Signed) bool {
		in, err := store.Begin(c)
		if err == nil {
			in.Close()
		}
		return !errors.Is(err, filestore.ErrNoRoom)
	}
	if p == nil || p.open > 0 || slices.ContainsFunc(p.whole, damaged) || slices.ContainsFunc(p.unfit, fits) {
		return web.Mark{}
	}
	return p.mark
}
