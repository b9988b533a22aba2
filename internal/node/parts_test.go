package node_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/patch"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// loadBlocks puts in the store the catalogue, and those data blocks of a file that
// keep picks by their place in it.
func (c *car) loadBlocks(published []fixture.Version, keep func(i, of uint32) bool) *car {
	v := published[len(published)-1]
	c.load(published[:len(published)-1])
	must.Get(c.Store.AddProvider(v.Record))
	in, layout, packed := must.Get(c.Store.Begin(v.Cert)), certs.NewLayout(v.Cert.Size), slices.Concat(v.Tree, v.Content)
	must.NoError(c.road.t, in.Write(0, layout.Nodes(), v.Tree))
	for n := layout.Nodes(); n < layout.Blocks(); n++ {
		if keep(n-layout.Nodes(), layout.Blocks()-layout.Nodes()) {
			must.NoError(c.road.t, in.Write(n, n+1, packed[layout.Offset(n):layout.Offset(n+1)]))
		}
	}
	in.Close()
	c.restart()
	return c
}

func firstHalf(i, of uint32) bool { return i < of/2 }
func lastHalf(i, of uint32) bool  { return i >= of/2 }

func TestHalvesCompleteEachOther(t *testing.T) {
	for name, c := range map[string]struct {
		size int
		mine func(i, of uint32) bool
	}{
		"two blocks":       {3000, firstHalf},
		"no tree file":     {100_000, firstHalf},
		"large":            {3_000_000, firstHalf},
		"too many to list": {4_000_000, func(i, _ uint32) bool { return i%2 == 0 }},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRoad(t, 1)
			v := r.PublishOne("map", c.size)
			a, b := r.car("*").loadBlocks(v, c.mine), r.car("*").loadBlocks(v, func(i, of uint32) bool { return !c.mine(i, of) })
			r.Path = sim.Everywhere(sim.Path{Rate: sim.FullRate, Loss: 0.1})
			r.within(3*time.Second, "both", a.has(v), b.has(v))
			if got := a.Report().Bytes.Received + b.Report().Bytes.Received; got != uint64(c.size) {
				t.Errorf("%d bytes were received", got)
			}
		})
	}
}

func TestSeveralHoldersSendNoBlockTwice(t *testing.T) {
	const size = 3_000_000
	r := newRoad(t, 2)
	v := r.PublishOne("map", size)
	middle := func(i, of uint32) bool { return i > of/4 && i < 3*of/4 }
	holders := []*car{r.car("*").loadBlocks(v, firstHalf), r.car("*").loadBlocks(v, middle), r.car("*").loadBlocks(v, lastHalf)}
	b := r.car("*")
	r.Path = func(from, to *sim.Device, _ int) sim.Path {
		if to == b.Device || from == b.Device {
			return clean
		}
		return sim.Path{}
	}
	// The holders take from b in turn, so only what is sent to it is counted.
	r.within(5*time.Second, "the file", b.has(v))
	var sent uint64
	for _, h := range holders {
		sent += h.Report().Bytes.Sent
	}
	if got := b.Report(); got.Bytes.Duplicate > 0 || sent > size*102/100 {
		t.Errorf("%d bytes were sent, and %d came twice", sent, got.Bytes.Duplicate)
	}
}

func TestBlocksArePassedOnWhileTheyArrive(t *testing.T) {
	r := newRoad(t, 3)
	v := r.PublishOne("map", 8_000_000)
	a, b, c := r.car("*").load(v), r.car("*"), r.car("*")
	r.Path = func(from, to *sim.Device, _ int) sim.Path {
		if from == b.Device || to == b.Device {
			return clean
		}
		return sim.Path{}
	}
	r.within(10*time.Second, "the first hop", b.has(v))
	if got := c.Report().Bytes.Received; got < 3_000_000 {
		t.Errorf("the second hop had only %d bytes by then", got)
	}
	r.within(2*time.Second, "the second hop", c.has(v))
	if sent := a.Report().Bytes.Sent + b.Report().Bytes.Sent; sent > 16_500_000 {
		t.Errorf("%d bytes were sent", sent)
	}
}

func TestOlderWholeVersionIsOfferedBesideANewerPart(t *testing.T) {
	r := newRoad(t, 4)
	v1, v2 := r.PublishOne("map", 50_000), r.PublishOne("map", 500_000)
	a, b := r.car("*").load(v1).loadBlocks(v2, firstHalf), r.car("*")
	traffic := watch(r.World)
	r.allInRange()
	r.within(time.Second, "the old version and the half", b.has(v1), func() bool { return b.Report().Bytes.Received > 290_000 })
	r.Run(time.Second)
	before := sum(&traffic.frames) - traffic.frames[wire.Beacon]
	r.Run(5 * time.Second)
	if more := sum(&traffic.frames) - traffic.frames[wire.Beacon] - before; more > 0 || !a.has(v1)() {
		t.Errorf("%d frames between equals", more)
	}
}

func (c *car) spoil(pattern string) {
	for _, path := range must.Get(filepath.Glob(filepath.Join(c.dir, pattern))) {
		content := must.Get(os.ReadFile(path))
		for i := 0; i < len(content); i += 1000 {
			content[i] ^= 1
		}
		must.NoError(c.road.t, os.WriteFile(path, content, 0o644))
	}
}

func TestRottenPartIsNotPassedOn(t *testing.T) {
	r := newRoad(t, 5)
	v := r.PublishOne("map", 1_000_000)
	a, b := r.car("*").loadBlocks(v, firstHalf), r.car("*")
	a.spoil("incoming/*")
	r.allInRange()
	r.Run(time.Second)
	if len(a.Store.File(v[1].Cert.FileID()).Partials) > 0 || b.refused("altered_block")() || b.Report().Bytes.Received > 100 {
		t.Errorf("the holder has %+v, and the other %+v", a.Report().Files(), b.Report().Bytes)
	}
}

// An encodedVersion is the next version of a file, with encodings.
type encodedVersion struct {
	fixture.Version
	packed [][]byte // of each encoding
}

// patched publishes base with a small change, as a patch and compressed. With lie,
// the patch is a sound one that gives other content.
func (r *road) patched(base fixture.Version, lie bool) encodedVersion {
	content := slices.Concat(base.Content[:1000], []byte("a new camera"), base.Content[1000:])
	c, nodes := fixture.Describe(base.Cert.Name, content)
	r.Versions[c.Name]++
	c.Version = r.Versions[c.Name]
	u := encodedVersion{Version: fixture.Version{Record: base.Record, Content: content, Tree: nodes}}
	for _, e := range []certs.Encoding{{Kind: certs.Patch, Params: base.Cert.SHA256[:16]}, {Kind: certs.Compressed}} {
		var blob bytes.Buffer
		if target := bytes.Clone(content); e.Kind == certs.Compressed {
			must.NoError(r.t, patch.Make(r.t.Context(), &blob, bytes.NewReader(target), int64(len(target)), nil, 0))
		} else {
			if lie {
				target[5]++
			}
			must.NoError(r.t, patch.Make(r.t.Context(), &blob, bytes.NewReader(target), int64(len(target)), bytes.NewReader(base.Content), int64(len(base.Content))))
		}
		layout := certs.NewLayout(uint64(blob.Len()))
		tree := make(fixture.Buffer, layout.Offset(layout.Nodes()))
		e.Size, e.Root = uint64(blob.Len()), must.Get(certs.BuildTree(tree, bytes.NewReader(blob.Bytes()), uint64(blob.Len()), c.Blob().Salt))
		c.Encodings, u.packed = append(c.Encodings, e), append(u.packed, slices.Concat(tree, blob.Bytes()))
	}
	u.Cert = must.Get(r.Signer.Sign([]certs.Certificate{c}))[0]
	return u
}

// seed is load with the encodings.
func (c *car) seed(u encodedVersion) *car {
	c.load([]fixture.Version{u.Version})
	for i, packed := range u.packed {
		in := must.Get(c.Store.BeginForm(u.Cert, certs.Form(i+1)))
		layout := certs.NewLayout(in.Blob().Size)
		must.NoError(c.road.t, in.Write(0, layout.Blocks(), packed))
		in.Close()
	}
	c.restart()
	return c
}

// publishText makes a file of 1 MB that compresses to about half.
func (r *road) publishText() []fixture.Version {
	content := r.RandomBytes(1_000_000)
	for i := range content {
		content[i] = 'a' + content[i]%16
	}
	return r.Publish(0, map[string][]byte{"map": content})
}

func TestEachReceiverTakesItsCheapestFormAndPassesItOn(t *testing.T) {
	r := newRoad(t, 6)
	v1 := r.publishText()
	u := r.patched(v1[1], false)
	v2 := []fixture.Version{u.Version}
	seed := r.car("*").load(v1).seed(u)
	for _, c := range []struct {
		has  []fixture.Version
		form certs.Form
	}{{v1, 1}, {v1[:1], 2}} {
		from := seed
		for hop := range 3 {
			to, size := r.car("*").load(c.has), u.Cert.BlobOf(c.form).Size
			r.Path = sim.Between(from.Device, to.Device, clean)
			r.within(time.Second, "the update", to.has(v2))
			if got := to.Report(); got.Bytes.Received != size || got.Bytes.Saved != u.Cert.Size-size || got.Count().Complete != 1 {
				t.Fatalf("hop %d of form %d, of %d bytes: %+v, %+v", hop, c.form, size, got.Bytes, got.Count())
			}
			from = to
			if hop == 1 {
				to.restart()
			}
		}
	}
}

func TestPeerWithoutThePatchSendsTheFile(t *testing.T) {
	r := newRoad(t, 7)
	v1 := r.publishText()
	v2 := []fixture.Version{r.patched(v1[1], false).Version}
	r.car("*").load(v1, v2)
	b := r.car("*").load(v1)
	r.allInRange()
	r.within(time.Second, "the update", b.has(v2))
}

func TestPatchThatFailsGivesWayInTheSameContact(t *testing.T) {
	for name, lie := range map[string]bool{"damaged base": false, "wrong patch": true} {
		t.Run(name, func(t *testing.T) {
			r := newRoad(t, 8)
			v1 := r.publishText()
			u := r.patched(v1[1], lie)
			r.car("*").load(v1).seed(u)
			b := r.car("*").load(v1)
			if !lie {
				b.spoil("files/maps/map")
			}
			r.allInRange()
			r.within(time.Second, "the update", b.has([]fixture.Version{u.Version}))
			_, passesOn := b.Store.FindPart([8]byte(new(u.Cert.BlobOf(1).ID())[:]))
			if got := b.Report(); got.Counters.Dropped["undecodable"] != 1 || len(got.Health) > 0 || passesOn == lie {
				t.Errorf("%v, %v; passes the patch on: %v", got.Counters.Dropped, got.Health, passesOn)
			}
		})
	}
}

func TestEncodingIsDecodedAfterARestartAndMakesWay(t *testing.T) {
	r := newRoad(t, 9)
	v1 := r.publishText()
	u := r.patched(v1[1], false)
	b := r.car("*").load(v1[:1])
	in := must.Get(b.Store.BeginForm(u.Cert, 2))
	layout := certs.NewLayout(in.Blob().Size)
	must.NoError(t, in.Write(0, layout.Blocks(), u.packed[1]))
	in.Close()
	b.restart()
	r.within(time.Second, "the file, with nobody in range", b.has([]fixture.Version{u.Version}))
	if got := b.Store.Space().Used; got != u.Cert.Size+in.Blob().Size {
		t.Errorf("%d bytes are used", got)
	}
	b.Store.SetLimits(filestore.Limits{Quota: 2_100_000})
	other := r.PublishOne("other", 1_000_000)
	b.load(other)
	if !b.has(other, []fixture.Version{u.Version})() {
		t.Error("a file was kept out, or pushed out")
	}
}
