package daemon

import (
	"bytes"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"broadside/certs"
	"broadside/internal/content/repo"
)

// What may grow without being a leak, in bytes.
const (
	heapSlack  = 48 << 10
	indexSlack = 128 << 10
	// A journal is rewritten when it has grown by a MiB and its first size.
	maxJournal = 1<<20 + 64<<10
	maxTold    = 68 << 10 // on_update's record is rewritten likewise
)

// TestManyContactsLeakNothing has a car meet a depot, which it fetches from, and a
// follower, which it gives to. Those two have a new address each time.
func TestManyContactsLeakNothing(t *testing.T) {
	warmUp, contacts := 200, 300
	if os.Getenv("BROADSIDE_SOAK") == "1" {
		warmUp, contacts = 500, 10_000
	}
	synctest.Test(t, func(t *testing.T) {
		s := newSoak(t)
		s.drive(warmUp)
		before := s.measure()
		s.cut, s.publishes = 0, 0
		s.drive(contacts)
		after := s.measure()
		met := after.contacts - before.contacts
		t.Logf("%d contacts, %d cut in mid-transfer, %d publishes\nbefore: %+v\nafter:  %+v", met, s.cut, s.publishes, before, after)

		if met < uint64(contacts) || s.cut < contacts/50 || after.saved == before.saved {
			t.Error("the soak has too few contacts, or too few cut short, or no patches")
		}
		if after.goroutines > before.goroutines || after.descriptors > before.descriptors {
			t.Error("goroutines or descriptors have leaked")
		}
		if after.heap > before.heap+heapSlack {
			t.Error("the live heap has grown")
		}
		if after.paths > before.paths || after.stored > before.stored+indexSlack || after.journal > maxJournal || after.told > maxTold {
			t.Error("the stores have grown")
		}
	})
}

type soak struct {
	t     *testing.T
	dir   string
	dice  *rand.Rand
	ether ether

	ca     certs.Authority
	signer *certs.Signer
	files  map[string][]byte

	depot, car, follower *soakCar
	cut, publishes       int
}

func newSoak(t *testing.T) *soak {
	// In memory if it can be, as most of the time would go in a disk's syncs.
	dir, err := os.MkdirTemp("/dev/shm", "soak")
	if err != nil {
		dir = t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	s := &soak{t: t, dir: dir, dice: rand.New(rand.NewPCG(1, 2))}
	s.ca, err = repo.InitCA(filepath.Join(dir, "ca"))
	s.check(err)
	s.signer, err = repo.Issue(filepath.Join(dir, "ca"), "maps", filepath.Join(dir, "maps.key"))
	s.check(err)
	s.depot, s.car, s.follower = s.startCar("depot"), s.startCar("car"), s.startCar("follower")
	s.publishAfresh()
	s.car.plug()
	return s
}

// overflow makes a cache of checked signatures reach its bound and start again, which
// shows when a probe has to be checked anew. How full it is would otherwise hide a leak.
func (s *soak) overflow(trust *certs.Trust) {
	sign := func(version uint32) *certs.Signed {
		signed, err := s.signer.Sign([]certs.Certificate{{Name: "unused", Version: version, Withdrawn: true}})
		s.check(err)
		return signed[0]
	}
	probe := sign(1)
	s.check(trust.Check(probe))
	for version := range uint32(5000) {
		s.check(trust.Check(sign(version + 2)))
		before := trust.Signatures()
		s.check(trust.Check(probe))
		if trust.Signatures() > before {
			return
		}
	}
	s.t.Fatal("the cache of signatures has no bound")
}

func (s *soak) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *soak) noise(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(s.dice.Uint32())
	}
	return b
}

// publishAfresh leaves files of fixed sizes, with no patch to keep.
func (s *soak) publishAfresh() {
	s.files = map[string][]byte{"large": s.noise(320_000), "patched": s.noise(30_000), "fleeting": s.noise(100)}
	s.publish()
}

func (s *soak) edit() {
	switch s.dice.IntN(3) {
	case 0:
		s.files["large"] = s.noise(320_000)
	case 1:
		copy(s.files["patched"][s.dice.IntN(30_000):], s.noise(1000))
	default:
		if _, present := s.files["fleeting"]; present {
			delete(s.files, "fleeting")
		} else {
			s.files["fleeting"] = s.noise(100)
		}
	}
	s.publish()
}

func (s *soak) publish() {
	folder, repository := filepath.Join(s.dir, "maps"), filepath.Join(s.dir, "repo")
	s.check(os.RemoveAll(folder))
	s.check(os.Mkdir(folder, 0o755))
	for name, content := range s.files {
		s.check(os.WriteFile(filepath.Join(folder, name), content, 0o644))
	}
	_, err := repo.Publish(s.t.Context(), repository, folder, s.signer, repo.Options{Prune: true})
	s.check(err)
	_, err = repo.Trim(s.t.Context(), repository, nil, repo.TrimOptions{Keep: 1})
	s.check(err)
	s.depot.importFrom(repository)
	s.publishes++
}

// drive goes on until the car has counted so many more contacts.
func (s *soak) drive(contacts int) {
	end := s.car.report().Counters.Contacts + uint64(contacts)
	for i := 0; s.car.report().Counters.Contacts < end; i++ {
		if i == 2*contacts {
			s.t.Fatal("the car meets nobody")
		}
		if i%8 == 0 {
			s.edit()
		}
		s.contact([][]*soakCar{{s.depot}, {s.follower}, {s.depot, s.follower}}[s.dice.IntN(3)])
		time.Sleep(time.Duration(s.dice.IntN(2500)) * time.Millisecond) // the last peer may linger
	}
}

func (s *soak) contact(visitors []*soakCar) {
	routes := []string{"/v1/status", "/v1/files", "/v1/peers", "/metrics", "/v1/events", "/v1/events"}
	defer s.car.ask(routes[s.dice.IntN(len(routes))]).Close()
	for _, v := range visitors {
		v.plug()
	}
	time.Sleep(time.Duration(20+s.dice.IntN(250)) * time.Millisecond)
	if len(s.car.report().Transfers())+len(s.follower.report().Transfers()) > 0 {
		s.cut++
	}
	if s.dice.IntN(20) == 0 {
		s.car.unplug()
		defer s.car.plug()
	}
	for _, v := range visitors {
		v.unplug()
	}
}

// A footprint is what all three cars take, at rest.
type footprint struct {
	told                    int64 // the largest
	goroutines, descriptors int
	heap                    uint64
	paths                   int
	stored, journal         int64 // bytes besides the journals, and of the largest

	contacts, saved uint64 // the car's counters
}

// measure first brings the cars to the same state each time.
func (s *soak) measure() (f footprint) {
	s.publishAfresh()
	s.depot.plug()
	s.follower.plug()
	time.Sleep(10 * time.Second)
	s.depot.unplug()
	s.follower.unplug()
	time.Sleep(2 * time.Minute)
	synctest.Wait()

	// Before the collector closes any file that was dropped.
	open, err := os.ReadDir("/proc/self/fd")
	s.check(err)
	report := s.car.report()
	f = footprint{goroutines: runtime.NumGoroutine(), descriptors: len(open), contacts: report.Counters.Contacts, saved: report.Bytes.Saved}
	for _, c := range []*soakCar{s.depot, s.car, s.follower} {
		s.weigh(c.local.dir, &f)
		s.overflow(c.local.trust)
	}
	runtime.GC()
	runtime.GC() // which empties the pools
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	f.heap = memory.HeapAlloc
	return f
}

func (s *soak) weigh(store string, f *footprint) {
	for name, want := range s.files {
		if got, err := os.ReadFile(filepath.Join(store, "files", "maps", name)); err != nil || !bytes.Equal(got, want) {
			s.t.Fatalf("%s lacks the last version of %s (%v)", store, name, err)
		}
	}
	s.check(filepath.WalkDir(store, func(_ string, entry fs.DirEntry, err error) error {
		f.paths++
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil && entry.Name() == "journal" {
			f.journal = max(f.journal, info.Size())
		} else if err == nil && entry.Name() == "told" {
			f.told = max(f.told, info.Size())
		} else if err == nil {
			f.stored += info.Size()
		}
		return err
	}))
}
