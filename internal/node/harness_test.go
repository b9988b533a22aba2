package node_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/pin"
)

var (
	clean = sim.Path{Rate: sim.FullRate}
	rough = sim.Path{Rate: sim.FullRate, Loss: 0.3, Duplicate: 0.05, Reorder: 0.05}
)

// A road is a world with a CA and one provider, "maps".
type road struct {
	*sim.World
	t        testing.TB
	random   *rand.ChaCha8
	ca       *certs.CA
	signer   *certs.Signer
	versions map[string]uint32
}

func newRoad(t testing.TB, seed uint64) *road {
	r := &road{World: sim.New(seed), t: t, random: rand.NewChaCha8([32]byte{byte(seed)}), versions: map[string]uint32{}}
	if t.Name() != "TestFilesBehindAFeedArriveOverShortContacts" { // Its frames differ from run to run.
		t.Cleanup(func() { pin.Check(t, r.Digest()) })
	}
	r.ca = must.Get(certs.NewCA(r.random))
	r.signer = must.Get(r.ca.Issue(r.random, "maps", 1))
	return r
}

func (r *road) noise(size int) []byte {
	b := make([]byte, size)
	must.Get(r.random.Read(b))
	return b
}

// A version is a published file.
type version struct {
	cert    *certs.Signed
	record  certs.Provider
	content []byte
	nodes   []byte
}

type buffer []byte

func (b buffer) WriteAt(p []byte, off int64) (int, error) { return copy(b[off:], p), nil }

func describe(name string, content []byte) (certs.Certificate, []byte) {
	c := certs.Certificate{Name: name, Size: uint64(len(content)), SHA256: sha256.Sum256(content)}
	layout := certs.NewLayout(c.Size)
	nodes := make(buffer, layout.Offset(layout.Nodes()))
	c.Root = must.Get(certs.BuildTree(nodes, bytes.NewReader(content), c.Size, c.Blob().Salt))
	return c, nodes
}

// publish makes the next version of each file, a withdrawal if its content is
// nil, and a catalogue if there is a new name.
func (r *road) publish(priority uint8, files map[string][]byte) []version {
	files, known := maps.Clone(files), len(r.versions)
	for name := range files {
		r.versions[name] += 0
	}
	if len(r.versions) > known {
		r.versions[""] += 0
		files[""] = certs.MarshalCatalogue(slices.Sorted(maps.Keys(r.versions))[1:])
	}
	var list []certs.Certificate
	var out []version
	for _, name := range slices.Sorted(maps.Keys(files)) {
		c, nodes := describe(name, files[name])
		if files[name] == nil {
			c = certs.Certificate{Name: name, Withdrawn: true}
		}
		r.versions[name]++
		c.Version, c.Priority = r.versions[name], priority
		if name == "" {
			c.Priority = 255
		}
		list, out = append(list, c), append(out, version{record: r.signer.Provider(), content: files[name], nodes: nodes})
	}
	for i, c := range must.Get(r.signer.Sign(list)) {
		out[i].cert = c
	}
	return out
}

func (r *road) publishOne(name string, size int) []version {
	return r.publish(0, map[string][]byte{name: r.noise(size)})
}

func (r *road) publishMany(count, size int) []version {
	files := map[string][]byte{}
	for i := range count {
		files[fmt.Sprintf("tiles/%d/%d", i/100, i)] = r.noise(size)
	}
	return r.publish(0, files)
}

// A car is a device with a store.
type car struct {
	*sim.Device
	road      *road
	dir       string
	subscribe pattern.List
}

func (r *road) car(patterns ...string) *car {
	c := &car{Device: r.Add(), road: r, dir: r.t.TempDir()}
	for _, p := range patterns {
		c.subscribe = append(c.subscribe, must.Get(pattern.Parse(p)))
	}
	c.restart()
	r.t.Cleanup(func() { must.NoError(r.t, c.Stop()) })
	return c
}

func (c *car) restart() {
	must.NoError(c.road.t, c.Stop())
	must.NoError(c.road.t, c.Start(c.dir, c.subscribe, c.road.ca.Authority()))
}

// load puts versions in the store, as an import would.
func (c *car) load(versions ...[]version) *car {
	for _, v := range slices.Concat(versions...) {
		must.Get(c.Store.AddProvider(v.record))
		in, err := c.Store.Begin(v.cert)
		if errors.Is(err, filestore.ErrHeld) || errors.Is(err, filestore.ErrOlder) {
			continue
		}
		must.NoError(c.road.t, err)
		if layout := certs.NewLayout(v.cert.Size); !in.Complete() {
			must.NoError(c.road.t, in.Write(0, layout.Blocks(), slices.Concat(v.nodes, v.content)))
		}
		in.Close()
	}
	for c.Store.Pending() {
		must.Get(c.Store.Commit())
	}
	return c
}

func (c *car) path(name string) string { return filepath.Join(c.dir, "files", "maps", name) }

// has returns a check that the car holds the versions, which it remembers once
// it has seen each.
func (c *car) has(versions ...[]version) func() bool {
	rest := slices.Concat(versions...)
	return func() bool {
		for ; len(rest) > 0; rest = rest[1:] {
			v := rest[0]
			f := c.Store.File(v.cert.FileID())
			if !f.Whole || f.Held.InstanceID() != v.cert.InstanceID() {
				return false
			}
			got, err := os.ReadFile(c.path(v.cert.Name))
			if v.cert.Withdrawn && !errors.Is(err, os.ErrNotExist) ||
				!v.cert.IsCatalogue() && !v.cert.Withdrawn && (err != nil || !bytes.Equal(got, v.content)) {
				c.road.t.Fatalf("%s on disk is not version %d (%v)", v.cert.Name, v.cert.Version, err)
			}
		}
		return true
	}
}

// within runs until all the conditions hold, and returns how long that took.
func (r *road) within(limit time.Duration, what string, conditions ...func() bool) time.Duration {
	r.t.Helper()
	start := r.Now()
	all := func() bool { return !slices.ContainsFunc(conditions, func(holds func() bool) bool { return !holds() }) }
	if !r.RunUntil(limit, all) {
		r.t.Fatalf("%s: not within %s of virtual time", what, limit)
	}
	return r.Now() - start
}

// traffic counts the frames and bytes on the air by their first message's kind.
type traffic struct{ frames, bytes [256]int }

func watch(w *sim.World) *traffic {
	var t traffic
	w.Tap = func(_ *sim.Device, frame []byte) {
		t.frames[frame[wire.FrameHeader]]++
		t.bytes[frame[wire.FrameHeader]] += len(frame)
	}
	return &t
}

func sum(counts *[256]int, kinds ...int) (total int) {
	for kind, n := range counts {
		if len(kinds) == 0 || slices.Contains(kinds, kind) {
			total += n
		}
	}
	return total
}
