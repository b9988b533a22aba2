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
	// maxLoss is how much of a transfer a power cut may lose, in seconds at the channel's
	// full rate. A busy machine does not reach that rate.
	maxLoss  = 2.0
	soakCuts = 1000
)

func TestPowerCutsOnADevice(t *testing.T) {
	l, sender := recordDevice(t)
	// The number of requests in a recording depends on the machine's speed, so a soak run
	// repeats until it has enough cuts.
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
				t.Run(p.name, func(t *testing.T) { cut{l, i, p.first + random.IntN(p.end-p.first)}.checkSecondCuts(t, random) })
			}
		}
	})
	must.NoError(t, sender.Stop(t.Context()))
}

func (l *recording) cutAll(t *testing.T, seed uint64) (total int) {
	for i, p := range l.phases {
		var mu sync.Mutex
		worst := 0.0
		total += cutEach(t, p.name, p.first, p.end, 10, func(t *testing.T, n int) {
			loss := cut{l, i, n}.check(t, l.log.Cut(n, seed))
			mu.Lock()
			defer mu.Unlock()
			worst = max(worst, loss)
		})
		t.Logf("%s: at most %.2f s of transfer lost", p.name, worst)
	}
	return total
}

// A cut is a power cut at one point of a recording: in a phase, after n requests to the card.
type cut struct {
	*recording
	phase, n int
}

// checkSecondCuts starts the daemon after the cut, with the neighbour in range. It then
// checks further cuts: while ext4 replays its journal, while the store opens, and later.
func (c cut) checkSecondCuts(t *testing.T, random *rand.Rand) {
	card := insert(t, c.log.Cut(c.n, seed))
	last := len(c.phases) - 1
	mounted := card.Log().Len()
	must.NoError(t, c.air.NoneInRange()) // until the test is following the daemon's events
	d := c.startDevice(t, 1, card.Dir)
	started := card.Log().Len()
	second := &recording{world: c.world, phases: c.phases}
	for _, e := range c.reported(c.n) {
		second.events = append(second.events, observation[status.Event]{0, e})
	}
	waitForEvents := second.follow(t, d, card)
	must.NoError(t, c.air.AllInRange())
	awaitSnapshot(t, d, c.phases[last].snapshot)
	// The status can lag behind the list of files.
	allShared := func(s status.Status) bool {
		return !slices.ContainsFunc(s.Health, func(w status.Warning) bool { return w.Code == "files_not_shared" })
	}
	if s := await(t, d, "all to be shared", allShared); len(s.Health) > 0 {
		t.Errorf("after cut %d: %+v", c.n, s.Health)
	}
	must.NoError(t, d.Stop(t.Context()))
	waitForEvents()
	expectVisible(t, storeOn(card.Dir), c.phases[last].sums)
	log := card.Log()
	for _, span := range [][2]int{{0, mounted}, {mounted, started}, {started, log.Len()}} {
		n := span[0] + random.IntN(span[1]-span[0]+1)
		t.Run("again", func(t *testing.T) {
			dir := storeOn(mount(t, log.Cut(n, seed)))
			c.expectImportCompletes(t, cut{second, c.phase, n}.open(t, dir, last), dir, last)
		})
	}
}

// check checks the store that is on the card after the cut. It returns the seconds of
// transfer that were lost.
func (c cut) check(t *testing.T, image flash.Image) float64 {
	dir := storeOn(mount(t, image))
	store := c.open(t, dir, c.phase)
	p := c.phases[c.phase]
	kept := int64(p.received) - int64(missingBytes(store, p.snapshot))
	loss := float64(int64(min(c.receivedBy(c.n), p.received))-kept) * 8 / 1e6 / air.Limit(rate, air.MaxMTU)
	if loss > maxLoss {
		t.Errorf("%.2f s of transfer were lost", loss)
	}
	c.expectImportCompletes(t, store, dir, max(c.phase, 1))
	return loss
}

// open opens the store, and checks the files before and after. newest is the last phase
// whose snapshot the store may have seen.
func (c cut) open(t *testing.T, dir string, newest int) *filestore.Store {
	reported := c.reported(c.n)
	c.expectSigned(t, visibleFiles(t, dir), reported, newest)
	store, trust := openStore(t, dir, c.ca.Trust)
	must.NoError(t, store.Rebuilt())
	seen := visibleFiles(t, dir)
	c.expectSigned(t, seen, reported, newest)
	for _, id := range store.IDs() {
		switch f := store.File(id); {
		case f.Damaged && !c.mayBeSwept(f.Held.Name, newest): // a sweep deletes before it commits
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
		if c.mayBeSwept(name, newest) && seen[name] == sumOf(nil) {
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

// mayBeSwept reports whether the store may rightly have deleted a file: the thief added it,
// and the store may have seen the catalogue that does not name it.
func (c cut) mayBeSwept(name string, newest int) bool {
	return strings.HasPrefix(name, forgedFolder) && newest == len(c.phases)-1
}

// sumOf returns a certificate's SHA-256. It is zero for nil or a withdrawal, like a missing
// entry of a sums map.
func sumOf(c *certs.Certificate) (sum [32]byte) {
	if c == nil || c.Withdrawn {
		return sum
	}
	return c.SHA256
}

// expectSigned checks that each file is a published version, and that none is older than the
// daemon had reported before the cut.
func (c cut) expectSigned(t *testing.T, seen sums, reported map[string]status.Event, newest int) {
	t.Helper()
	check := func(name string) {
		t.Helper()
		e, wasReported := reported[name]
		if _, there := seen[name]; !there && c.mayBeSwept(name, newest) {
			return
		}
		if !slices.ContainsFunc(c.phases[:newest+1], func(p phase) bool {
			version := p.certs[name]
			return sumOf(version) == seen[name] && (!wasReported || version != nil && version.Version >= e.File.Version && (e.Type == status.FileUpdated || version.Withdrawn))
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

// missingBytes returns how many bytes of a snapshot the store still lacks.
func missingBytes(store *filestore.Store, e snapshot) (bytes uint64) {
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

func (c cut) expectImportCompletes(t *testing.T, store *filestore.Store, dir string, phase int) {
	must.NoError(t, importAll(t, store, c.phases[phase].repo))
	expectVisible(t, dir, c.phases[phase].sums)
	if damaged := store.Space().Damaged; damaged > 0 {
		t.Errorf("%d files count as damaged", damaged)
	}
}

// expectReadable makes the store verify every block and tree node of a file.
func expectReadable(t *testing.T, store *filestore.Store, c *certs.Certificate) {
	t.Helper()
	layout := certs.NewLayout(c.Size)
	_, err := store.Read(c, nil, 0, layout.Blocks())
	must.NoError(t, err)
}
