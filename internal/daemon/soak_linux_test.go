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
	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// These limits, in bytes, allow for growth that is not a leak.
const (
	heapSlack  = 48 << 10
	indexSlack = 128 << 10
	// A journal is rewritten when it has grown by its initial size plus 1 MiB.
	maxJournal    = 1<<20 + 64<<10
	maxHookRecord = 68 << 10 // on_update's record is also rewritten when it has grown
)

// TestManyContactsLeakNothing makes a car meet two devices many times: a depot, from which it
// receives files, and a follower, to which it sends them. The depot and the follower have a
// new address in each contact.
func TestManyContactsLeakNothing(t *testing.T) {
	warmUp, contacts := 200, 300
	if os.Getenv("BROADSIDE_SOAK") == "1" {
		warmUp, contacts = 500, 10_000
	}
	synctest.Test(t, func(t *testing.T) {
		s := newSoak(t)
		s.runContacts(warmUp)
		before := s.measure()
		s.cut, s.publishes = 0, 0
		s.runContacts(contacts)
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
		if after.paths > before.paths || after.stored > before.stored+indexSlack || after.journal > maxJournal || after.hookRecord > maxHookRecord {
			t.Error("the stores have grown")
		}
	})
}

type soak struct {
	t       *testing.T
	dir     string
	random  *rand.Rand
	channel memoryChannel

	ca     certs.Authority
	signer *certs.Signer
	files  map[string][]byte

	depot, car, follower *soakCar
	cut                  int // the contacts that ended during a transfer
	publishes            int
}

func newSoak(t *testing.T) *soak {
	dir := need.MemoryDir(t)
	var err error
	s := &soak{t: t, dir: dir, random: rand.New(rand.NewPCG(1, 2))}
	s.ca, err = repo.InitCA(filepath.Join(dir, "ca"))
	must.NoError(s.t, err)
	s.signer, err = repo.Issue(filepath.Join(dir, "ca"), "maps", filepath.Join(dir, "maps.key"))
	must.NoError(s.t, err)
	s.depot = s.startCar("depot")
	s.car = s.startCar("car")
	s.follower = s.startCar("follower")
	s.publishNewFiles()
	s.car.connect()
	return s
}

// resetSignatureCache fills the cache of checked signatures until it reaches its limit and is
// emptied. The reset shows when a signature that was cached has to be checked again. Without
// it, the varying size of the cache could hide a leak.
func (s *soak) resetSignatureCache(trust *certs.Trust) {
	sign := func(version uint32) *certs.Signed {
		signed, err := s.signer.Sign([]certs.Certificate{{Name: "unused", Version: version, Withdrawn: true}})
		must.NoError(s.t, err)
		return signed[0]
	}
	probe := sign(1)
	must.NoError(s.t, trust.Check(probe))
	for version := range uint32(5000) {
		must.NoError(s.t, trust.Check(sign(version+2)))
		before := trust.Signatures()
		must.NoError(s.t, trust.Check(probe))
		if trust.Signatures() > before {
			return
		}
	}
	s.t.Fatal("the cache of signatures has no bound")
}

func (s *soak) randomBytes(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(s.random.Uint32())
	}
	return b
}

// publishNewFiles publishes new random content of fixed sizes, so that no store has a patch to
// keep.
func (s *soak) publishNewFiles() {
	s.files = map[string][]byte{"large": s.randomBytes(320_000), "patched": s.randomBytes(30_000), "optional": s.randomBytes(100)}
	s.publish()
}

func (s *soak) edit() {
	switch s.random.IntN(3) {
	case 0:
		s.files["large"] = s.randomBytes(320_000)
	case 1:
		copy(s.files["patched"][s.random.IntN(30_000):], s.randomBytes(1000))
	default:
		if _, present := s.files["optional"]; present {
			delete(s.files, "optional")
		} else {
			s.files["optional"] = s.randomBytes(100)
		}
	}
	s.publish()
}

func (s *soak) publish() {
	folder, repository := filepath.Join(s.dir, "maps"), filepath.Join(s.dir, "repo")
	must.NoError(s.t, os.RemoveAll(folder))
	must.NoError(s.t, os.Mkdir(folder, 0o755))
	for name, content := range s.files {
		must.NoError(s.t, os.WriteFile(filepath.Join(folder, name), content, 0o644))
	}
	_, err := repo.Publish(s.t.Context(), repository, folder, s.signer, repo.Options{Prune: true})
	must.NoError(s.t, err)
	_, err = repo.Trim(s.t.Context(), repository, nil, repo.TrimOptions{Keep: 1})
	must.NoError(s.t, err)
	s.depot.importFrom(repository)
	s.publishes++
}

// runContacts continues until the car has counted the given number of further contacts.
func (s *soak) runContacts(contacts int) {
	end := s.car.report().Counters.Contacts + uint64(contacts)
	for i := 0; s.car.report().Counters.Contacts < end; i++ {
		if i == 2*contacts {
			s.t.Fatal("the car meets nobody")
		}
		if i%8 == 0 {
			s.edit()
		}
		s.contact([][]*soakCar{{s.depot}, {s.follower}, {s.depot, s.follower}}[s.random.IntN(3)])
		time.Sleep(time.Duration(s.random.IntN(2500)) * time.Millisecond) // The previous peer may not have timed out yet.
	}
}

func (s *soak) contact(visitors []*soakCar) {
	routes := []string{"/v1/status", "/v1/files", "/v1/peers", "/metrics", "/v1/events", "/v1/events"}
	defer s.car.get(routes[s.random.IntN(len(routes))]).Close()
	for _, v := range visitors {
		v.connect()
	}
	time.Sleep(time.Duration(20+s.random.IntN(250)) * time.Millisecond)
	if len(s.car.report().Transfers())+len(s.follower.report().Transfers()) > 0 {
		s.cut++
	}
	if s.random.IntN(20) == 0 {
		s.car.disconnect()
		defer s.car.connect()
	}
	for _, v := range visitors {
		v.disconnect()
	}
}

// A resourceUsage is what the three cars use in total while they are idle.
type resourceUsage struct {
	hookRecord              int64 // the size of the largest on_update record
	goroutines, descriptors int
	heap                    uint64
	paths                   int
	stored                  int64 // the size of all files except the journals and on_update records
	journal                 int64 // the size of the largest journal

	contacts, saved uint64 // the car's counters
}

// measure brings the cars to the same idle state each time, and returns what they use.
func (s *soak) measure() (usage resourceUsage) {
	s.publishNewFiles()
	s.depot.connect()
	s.follower.connect()
	time.Sleep(10 * time.Second)
	s.depot.disconnect()
	s.follower.disconnect()
	time.Sleep(2 * time.Minute)
	synctest.Wait()

	// Count the descriptors before the garbage collector runs, because it closes leaked files.
	open, err := os.ReadDir("/proc/self/fd")
	must.NoError(s.t, err)
	report := s.car.report()
	usage = resourceUsage{goroutines: runtime.NumGoroutine(), descriptors: len(open), contacts: report.Counters.Contacts, saved: report.Bytes.Saved}
	for _, c := range []*soakCar{s.depot, s.car, s.follower} {
		s.measureStore(c.local.dir, &usage)
		s.resetSignatureCache(c.local.trust)
	}
	runtime.GC()
	runtime.GC() // The second collection empties each sync.Pool.
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	usage.heap = memory.HeapAlloc
	return usage
}

// measureStore checks that a store has the latest files, and adds its paths and sizes to
// usage.
func (s *soak) measureStore(store string, usage *resourceUsage) {
	for name, want := range s.files {
		if got, err := os.ReadFile(filepath.Join(store, "files", "maps", name)); err != nil || !bytes.Equal(got, want) {
			s.t.Fatalf("%s lacks the last version of %s (%v)", store, name, err)
		}
	}
	must.NoError(s.t, filepath.WalkDir(store, func(_ string, entry fs.DirEntry, err error) error {
		usage.paths++
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil && entry.Name() == "journal" {
			usage.journal = max(usage.journal, info.Size())
		} else if err == nil && entry.Name() == "told" {
			usage.hookRecord = max(usage.hookRecord, info.Size())
		} else if err == nil {
			usage.stored += info.Size()
		}
		return err
	}))
}
