package power

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/flash"
)

const (
	// maxLoss is in seconds of the channel's full rate, which a busy machine does not reach.
	maxLoss  = 2.0
	soakCuts = 1000
)

func TestPowerCutsOnADevice(t *testing.T) {
	l, giver := record(t)
	// How many requests a life has depends on the machine's speed.
	for total, pass := l.cutAll(t, seed), seed+1; soak && total < soakCuts; pass++ {
		total += l.cutAll(t, pass)
	}

	must.NoError(t, l.air.SetRate(air.Unshaped))
	t.Run("a second cut, while the daemon recovers", func(t *testing.T) {
		random, rounds := rand.New(rand.NewPCG(seed, 0)), 1
		if soak {
			rounds = 4
		}
		for i, p := range l.phases {
			for range rounds {
				t.Run(p.name, func(t *testing.T) { cut{l, i, p.first + random.IntN(p.end-p.first)}.recover(t, random) })
			}
		}
	})
	must.NoError(t, giver.Stop(t.Context()))
}

func (l *life) cutAll(t *testing.T, seed uint64) (total int) {
	for i, p := range l.phases {
		var mu sync.Mutex
		worst := 0.0
		total += cutEach(t, p.name, p.first, p.end, 10, func(t *testing.T, n int) {
			loss := cut{l, i, n}.judge(t, l.log.Cut(n, seed))
			mu.Lock()
			defer mu.Unlock()
			worst = max(worst, loss)
		})
		t.Logf("%s: at most %.2f s of transfer lost", p.name, worst)
	}
	return total
}

// A cut is a moment of a life: in a phase, after n requests.
type cut struct {
	*life
	phase, n int
}

// recover starts the daemon after the cut, with the neighbour in range, and judges
// further cuts: while ext4 replays its journal, while the store opens, and later.
func (c cut) recover(t *testing.T, random *rand.Rand) {
	card, last := insert(t, c.log.Cut(c.n, seed)), len(c.phases)-1
	mounted := card.Log().Len()
	must.NoError(t, c.air.NoneInRange()) // until its events are followed
	d := c.running(t, 1, card.Dir)
	started, second := card.Log().Len(), &life{world: c.world, phases: c.phases}
	for _, e := range c.reported(c.n) {
		second.events = append(second.events, mark[status.Event]{0, e})
	}
	followed := second.follow(t, d, card)
	must.NoError(t, c.air.AllInRange())
	awaitEdition(t, d, c.phases[last].edition)
	// The status can lag behind the list of files.
	shared := func(s status.Status) bool {
		return !slices.ContainsFunc(s.Health, func(w status.Warning) bool { return w.Code == "files_not_shared" })
	}
	if s := await(t, d, "all to be passed on", shared); len(s.Health) > 0 {
		t.Errorf("after cut %d: %+v", c.n, s.Health)
	}
	must.NoError(t, d.Stop(t.Context()))
	followed()
	expectVisible(t, storeOn(card.Dir), c.phases[last].sums)
	log := card.Log()
	for _, span := range [][2]int{{0, mounted}, {mounted, started}, {started, log.Len()}} {
		n := span[0] + random.IntN(span[1]-span[0]+1)
		t.Run("again", func(t *testing.T) {
			dir := storeOn(mount(t, log.Cut(n, seed)))
			c.complete(t, cut{second, c.phase, n}.open(t, dir, last), dir, last)
		})
	}
}

// judge returns the seconds of transfer that were lost.
func (c cut) judge(t *testing.T, image flash.Image) float64 {
	dir := storeOn(mount(t, image))
	store, p := c.open(t, dir, c.phase), c.phases[c.phase]
	kept := int64(p.received) - int64(lacking(store, p.edition))
	loss := float64(int64(min(c.receivedBy(c.n), p.received))-kept) * 8 / 1e6 / air.Limit(rate, air.MaxMTU)
	if loss > maxLoss {
		t.Errorf("%.2f s of transfer were lost", loss)
	}
	c.complete(t, store, dir, max(c.phase, 1))
	return loss
}

// open checks the files before and after it opens the store, which has met no edition
// later than that of the phase newest.
func (c cut) open(t *testing.T, dir string, newest int) *filestore.Store {
	reported := c.reported(c.n)
	c.expectSigned(t, visible(t, dir), reported, newest)
	store, trust := openStore(t, dir, c.ca.Trust)
	must.NoError(t, store.Rebuilt())
	seen := visible(t, dir)
	c.expectSigned(t, seen, reported, newest)
	for _, id := range store.IDs() {
		switch f := store.File(id); {
		case f.Damaged && !c.maySweep(f.Held.Name, newest): // a sweep deletes before it commits
			t.Errorf("%q counts as damaged", f.Held.Name)
		case f.Whole && !f.Held.IsCatalogue() && seen[f.Held.Name] != sumOf(f.Held):
			t.Errorf("%s is not version %d, as the index says", f.Held.Name, f.Held.Version)
		}
	}
	if slices.ContainsFunc(c.phases[:c.phase], func(p phase) bool { return p.revocation }) {
		expectRevoked(t, trust)
	}
	firstKey := c.phases[1].certs["large.bin"]
	for name, e := range reported {
		held := store.File(certs.NewFileID(provider, name)).Held
		if c.maySweep(name, newest) && seen[name] == sumOf(nil) {
			expectRevoked(t, trust)
			continue
		}
		if held == nil || held.Version < e.File.Version {
			t.Fatalf("the store has forgotten version %d of %s", e.File.Version, name)
		}
		err := trust.CheckKey(firstKey)
		if retired := errors.Is(err, certs.ErrRetired); !retired && (err != nil || held.Key != firstKey.Key) {
			t.Fatalf("the store has %s under key %d, and of the first key says: %v", name, held.KeySerial, err)
		}
	}
	return store
}

// maySweep reports whether a file is a thief's, and the store may have met the
// catalogue that does not name it.
func (c cut) maySweep(name string, newest int) bool {
	return strings.HasPrefix(name, planted) && newest == len(c.phases)-1
}

// sumOf is zero for a withdrawal, as a lookup in sums is.
func sumOf(c *certs.Certificate) (sum [32]byte) {
	if c == nil || c.Withdrawn {
		return sum
	}
	return c.SHA256
}

// expectSigned wants each file to be a published version, and none older than reported.
func (c cut) expectSigned(t *testing.T, seen sums, reported map[string]status.Event, newest int) {
	t.Helper()
	check := func(name string) {
		t.Helper()
		e, told := reported[name]
		if _, there := seen[name]; !there && c.maySweep(name, newest) {
			return
		}
		if !slices.ContainsFunc(c.phases[:newest+1], func(p phase) bool {
			version := p.certs[name]
			return sumOf(version) == seen[name] && (!told || version != nil && version.Version >= e.File.Version && (e.Type == status.FileUpdated || version.Withdrawn))
		}) {
			t.Fatalf("%s has the sum %.4x, which is unsigned or older than the report %q %+v", name, seen[name], e.Type, e.File)
		}
	}
	for name := range seen {
		check(name)
	}
	for name := range reported {
		check(name)
	}
}

// lacking returns the bytes that have yet to come of an edition.
func lacking(store *filestore.Store, e edition) (bytes uint64) {
	for _, c := range e.certs {
		if f := store.File(c.FileID()); f.Whole && f.Held.Blob() == c.Blob() {
			continue
		}
		form := store.Forms(c)[0]
		layout, have := certs.NewLayout(c.BlobOf(form).Size), store.Have(c, form)
		for n := layout.Nodes(); n < layout.Blocks(); n++ {
			if !have.Test(uint(n)) {
				bytes += uint64(layout.Len(n))
			}
		}
	}
	return bytes
}

func (c cut) complete(t *testing.T, store *filestore.Store, dir string, phase int) {
	must.NoError(t, importAll(t, store, c.phases[phase].repo))
	expectVisible(t, dir, c.phases[phase].sums)
	if damaged := store.Space().Damaged; damaged > 0 {
		t.Errorf("%d files count as damaged", damaged)
	}
}

// expectReadable has the store verify every block and tree node of a file.
func expectReadable(t *testing.T, store *filestore.Store, c *certs.Certificate) {
	t.Helper()
	layout := certs.NewLayout(c.Size)
	_, err := store.Read(c, nil, 0, layout.Blocks())
	must.NoError(t, err)
}
