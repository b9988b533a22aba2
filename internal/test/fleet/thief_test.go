package fleet

import (
	"bytes"
	"crypto/sha256"
	"maps"
	"math"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/fixture"
	"broadside/rawlink"
)

// A thief is a device that spreads files which it has signed with a stolen key.
type thief struct {
	*sim.Device
	f *fleet
}

func (f *fleet) newThief() *thief {
	t := &thief{f.Add(), f}
	f.t.Cleanup(func() { _ = t.Stop() })
	return t
}

// An ignoresProviders is a station that drops Providers messages, so that the thief never
// learns that its key was replaced.
type ignoresProviders struct{ sim.Station }

func (d ignoresProviders) Receive(now time.Duration, from rawlink.Addr, frame []byte) {
	messages, _ := wire.Parse(frame)
	for kind, _, ok := messages.Next(); ok; kind, _, ok = messages.Next() {
		if kind == wire.Providers {
			return
		}
	}
	d.Station.Receive(now, from, frame)
}

// forge steals a provider's current key or an earlier one. With it, the thief signs the
// highest possible version of some of the provider's files, of new files and of the
// catalogue.
func (t *thief) forge(p *provider) {
	f, key := t.f, oneOf(t.f, p.key(), p.key(), oneOf(t.f, p.keys...))
	p.stolen = p.stolen || key == p.key()
	f.note("key %d of %s is stolen", key.Provider().KeySerial, p.name)
	files := map[string][]byte{}
	for range 4 {
		put(files, oneOf(f, fileNames...), oneOf(f, nil, p.content(), p.content()))
	}
	put(files, oneOf(f, "extra", "c/extra", "d/extra"), p.content())
	files[""] = certs.MarshalCatalogue(slices.Sorted(maps.Keys(files)))

	f.check(t.Stop())
	f.check(t.Start(f.newDir(), pattern.List{f.pattern(p.name)}, f.ca))
	t.SetStation(ignoresProviders{t.Node})
	_, err := t.Store.AddProvider(key.Provider())
	f.check(err)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		t.signAndStore(key, name, files[name])
	}
	_, err = t.Store.Commit()
	f.check(err)
}

// signAndStore signs a file and puts it in the thief's store. If content is nil, it signs a withdrawal.
func (t *thief) signAndStore(key *certs.Signer, name string, content []byte) {
	c := certs.Certificate{Name: name, Version: math.MaxUint32, Withdrawn: content == nil, Priority: 255}
	layout := certs.NewLayout(uint64(len(content)))
	nodes := make(fixture.Buffer, layout.Offset(layout.Nodes()))
	if !c.Withdrawn {
		c.Size, c.SHA256 = uint64(len(content)), sha256.Sum256(content)
		root, err := certs.BuildTree(nodes, bytes.NewReader(content), c.Size, c.Blob().Salt)
		t.f.check(err)
		c.Root = root
	}
	signed, err := key.Sign([]certs.Certificate{c})
	t.f.check(err)
	t.f.recordSigned(&signed[0].Certificate, content)
	in, err := t.Store.Begin(signed[0])
	t.f.check(err)
	defer in.Close()
	if !in.Complete() {
		t.f.check(in.Write(0, layout.Blocks(), slices.Concat(nodes, content)))
	}
}
