package fleet

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"

	"broadside/certs"
	"broadside/internal/content/repo"
	"broadside/internal/node/sim"
	"broadside/internal/test/rig/need"
)

// A scale is the size of each run, and the seeds to run.
type scale struct {
	cars, events int
	seeds        string
	env          string // the environment variable that selects this scale, for the failure message
}

func chosenScale() scale {
	if os.Getenv("BROADSIDE_SOAK") == "1" {
		return scale{cars: 48, events: 600, seeds: "1-40", env: "BROADSIDE_SOAK=1 "}
	}
	return scale{cars: 24, events: 200, seeds: "1-3"}
}

func TestFleetKeepsItsPromisesAndConverges(t *testing.T) {
	s := chosenScale()
	if chosen := os.Getenv("BROADSIDE_SEEDS"); chosen != "" {
		s.seeds = chosen
	}
	from, to, isRange := strings.Cut(s.seeds, "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 10, 32)
	last, lastErr := strconv.ParseUint(to, 10, 32)
	if firstErr != nil || lastErr != nil || last < first {
		t.Fatalf("BROADSIDE_SEEDS is %q: give one seed, or a range such as 100-200", s.seeds)
	}
	for seed := first; seed <= last; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { run(t, seed, s) })
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	s := chosenScale()
	s.events /= 2
	first, again := run(t, 0, s), run(t, 0, s)
	if first != again {
		t.Errorf("the digest of all frames and events was %x, and then %x", first, again)
	}
}

// run runs one seed, and returns a digest of every frame and event. It uses synctest to stop
// the real clock, which publishers and importers read.
func run(t *testing.T, seed uint64, s scale) (digest [sha256.Size]byte) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t, seed, s)
		for range s.events {
			f.step()
		}
		f.settle()
		t.Logf("seed %d: %s of virtual time, %d frames, %d versions signed, %d installed, digest %.8x",
			seed, f.Now(), f.frames, len(f.signedLog.signed), f.installs, f.digest.Sum(nil))
		f.digest.Sum(digest[:0])
	})
	return digest
}

// A fleet is the state of one run.
type fleet struct {
	*sim.World
	t      *testing.T
	seed   uint64
	scale  scale
	random *rand.Rand
	dir    string
	dirs   int // how many folders newDir has named

	ca        certs.Authority
	providers []*provider
	oldCopies []string // old copies of the repository
	cars      []*car   // the first is the depot, which always subscribes to everything
	thief     *thief
	contacts  map[[2]*sim.Device]contact

	signedLog        signedLog
	digest           hash.Hash
	frames, installs int
	settled          bool // set once there is nothing left to fetch
}

func newFleet(t *testing.T, seed uint64, s scale) *fleet {
	cryptotest.SetGlobalRandom(t, seed) // makes the generated keys depend on the seed
	f := &fleet{
		World: sim.New(seed), t: t, seed: seed, scale: s, random: rand.New(rand.NewPCG(seed, 1)), dir: need.MemoryDir(t),
		contacts: map[[2]*sim.Device]contact{}, signedLog: newSignedLog(), digest: sha256.New(),
	}
	f.Path, f.Tap = f.path, f.tap
	var err error
	f.ca, err = repo.InitCA(f.caDir())
	f.check(err)
	for range s.cars {
		f.cars = append(f.cars, f.newCar())
	}
	f.thief = f.newThief()
	for _, name := range providerNames {
		f.providers = append(f.providers, f.newProvider(name))
	}
	return f
}

func (f *fleet) caDir() string   { return filepath.Join(f.dir, "ca") }
func (f *fleet) repoDir() string { return filepath.Join(f.dir, "repo") }

func (f *fleet) newDir() string {
	f.dirs++
	return filepath.Join(f.dir, strconv.Itoa(f.dirs))
}

func (f *fleet) tap(from *sim.Device, frame []byte) {
	f.frames++
	f.digest.Write(binary.BigEndian.AppendUint64(nil, uint64(f.Now())))
	f.digest.Write(from.Addr[:])
	f.digest.Write(frame)
}

// note adds an event to the digest. It prints the event only with -v and BROADSIDE_SEEDS.
func (f *fleet) note(format string, args ...any) {
	line := fmt.Sprintf("%9.3f %s\n", f.Now().Seconds(), fmt.Sprintf(format, args...))
	f.digest.Write([]byte(line))
	if testing.Verbose() && os.Getenv("BROADSIDE_SEEDS") != "" {
		fmt.Fprint(f.t.Output(), line)
	}
}

func (f *fleet) fail(format string, args ...any) {
	f.t.Helper()
	f.t.Fatalf("at %s: %s\nTo see it again: %sBROADSIDE_SEEDS=%d go test -v -run TestFleet ./internal/test/fleet",
		f.Now(), fmt.Sprintf(format, args...), f.scale.env, f.seed)
}

func (f *fleet) check(err error) {
	f.t.Helper()
	if err != nil {
		f.fail("%v", err)
	}
}

func oneOf[T any](f *fleet, choices ...T) T { return choices[f.random.IntN(len(choices))] }

// chance returns true one time in n. Each call draws a random number.
func (f *fleet) chance(n int) bool { return f.random.IntN(n) == 0 }
