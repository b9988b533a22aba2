package node_test

// These tests have a provider, or the holder of its key, sign what no publisher would.

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/content/patch"
	"broadside/internal/node/lane"
	"broadside/internal/node/sim"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/internal/test/rig/rogue"
)

// bomb publishes 1 MB whose one encoding, which the signature covers, gives 16 MB.
func (r *road) bomb(base fixture.Version, kind uint8) encodedVersion {
	const size = 16 << 20
	content := r.RandomBytes(1_000_000)
	c, nodes := fixture.Describe(base.Cert.Name, content)
	r.Versions[c.Name]++
	c.Version = r.Versions[c.Name]
	var blob bytes.Buffer
	must.NoError(r.t, patch.Make(r.t.Context(), &blob, bytes.NewReader(make([]byte, size)), size, nil, 0))
	layout := certs.NewLayout(uint64(blob.Len()))
	tree := make(fixture.Buffer, layout.Offset(layout.Nodes()))
	e := certs.Encoding{Kind: kind, Size: uint64(blob.Len())}
	e.Root = must.Get(certs.BuildTree(tree, bytes.NewReader(blob.Bytes()), e.Size, c.Blob().Salt))
	if kind == certs.Patch {
		e.Params = base.Cert.SHA256[:16]
	}
	c.Encodings = []certs.Encoding{e}
	return encodedVersion{
		fixture.Version{Cert: must.Get(r.Signer.Sign([]certs.Certificate{c}))[0], Record: base.Record, Content: content, Tree: nodes},
		[][]byte{slices.Concat(tree, blob.Bytes())},
	}
}

func TestEncodingThatExpandsPastItsSignedSize(t *testing.T) {
	for name, kind := range map[string]uint8{"patch": certs.Patch, "compressed": certs.Compressed} {
		t.Run(name, func(t *testing.T) {
			r := newRoad(t, 1)
			base := r.PublishOne("map", 1000)
			u := r.bomb(base[1], kind)
			r.car("*").load(base).seed(u)
			b := r.car("*").load(base)
			b.Worked = func(lane.Lane) {
				for _, entry := range must.Get(os.ReadDir(filepath.Join(b.dir, "incoming"))) {
					if size := must.Get(entry.Info()).Size(); size > int64(u.Cert.Size) {
						t.Fatalf("%d bytes on disk for a file of %d", size, u.Cert.Size)
					}
				}
			}
			r.Path = sim.Everywhere(clean)
			r.within(time.Second, "the file itself", b.has([]fixture.Version{u.Version}))
			r.Run(time.Minute)
			if decodings := b.Report().Counters.Dropped["undecodable"]; decodings != 1 {
				t.Errorf("it was found undecodable %d times", decodings)
			}
		})
	}
}

// signAnyName does what Signer.Sign refuses to.
func (r *road) signAnyName(c certs.Certificate, name string) *certs.Signed {
	block, _ := pem.Decode(r.Signer.Marshal())
	c.Name = name
	leaf := sha256.Sum256(append([]byte("broadside certificate 1\x00"), c.Marshal()...))
	one := binary.BigEndian.AppendUint32(nil, 1)
	signature := ed25519.Sign(ed25519.NewKeyFromSeed(block.Bytes[:ed25519.SeedSize]), slices.Concat([]byte("broadside batch 1\x00"), one, leaf[:]))
	return &certs.Signed{Certificate: c, Proof: slices.Concat(make([]byte, 4), one, signature)}
}

func TestSignedNameCannotLeaveTheStore(t *testing.T) {
	for _, name := range []string{"../../../escaped", "../../index.db", "/escaped", "a/../../../../escaped", "a/./b", "a\x00b", strings.Repeat("a/", 40) + "b"} {
		r := newRoad(t, 1)
		held := r.PublishOne("map", 10)
		b := r.car("*").load(held)
		// An empty file is installed without a block.
		empty, _ := fixture.Describe("map", []byte{})
		empty.Version = 2
		good := must.Get(r.Signer.Sign([]certs.Certificate{empty}))[0]
		bad := r.signAnyName(good.Certificate, name)
		must.NoError(t, b.Trust.Check(bad))
		before := listing(t, filepath.Dir(b.dir))

		r.Add().SetStation(rogue.New(1, rogue.Victims{Receiver: b.Addr, New: good, Stale: bad}, 1, 50*time.Millisecond, rogue.Substitute))
		r.Path = sim.Everywhere(clean)
		r.within(time.Second, "the refusal of "+name, b.refused("forged_certificate"))
		r.Run(3 * time.Second)
		if listing(t, filepath.Dir(b.dir)) != before {
			t.Errorf("%q was written somewhere", name)
		}

		// Nor is such a name wanted when a catalogue lists it.
		r.Path = nil
		r.car("*").load(r.Publish(255, map[string][]byte{"": certs.MarshalCatalogue([]string{name})}))
		r.Path = sim.Everywhere(clean)
		r.within(time.Second, "the warning for "+name, func() bool { return b.warns("catalogue_unreadable") })
		b.Node.Reconfigure(r.Now(), nil)
		if b.warns("catalogue_unreadable") {
			t.Error("the warning outlasts the subscription")
		}
	}
}

func TestSymbolicLinkDoesNotLeadAFileOutOfItsFolder(t *testing.T) {
	for name, target := range map[string]func(b *car, outside string) string{
		"absolute":         func(_ *car, outside string) string { return outside },
		"within the store": func(*car, string) string { return "../.." },
		"relative":         func(b *car, outside string) string { return must.Get(filepath.Rel(b.path(""), outside)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRoad(t, 1)
			held, outside := r.PublishOne("map", 10), t.TempDir()
			b := r.car("*").load(held)
			must.NoError(t, os.WriteFile(filepath.Join(outside, "format"), []byte("precious"), 0o600))
			if err := os.Symlink(target(b, outside), b.path("link")); err != nil {
				t.Skip("no symbolic links:", err)
			}
			precious := func() string {
				return listing(t, outside) + string(must.Get(os.ReadFile(filepath.Join(b.dir, "format"))))
			}
			before := precious()
			others := r.PublishOne("other", 10)
			a := r.car("*").load(held, others, r.PublishOne("link/format", 100_000))
			r.Path = sim.Everywhere(clean)
			r.within(time.Second, "a file beside the link", b.has(others[1:]))
			r.Run(time.Minute)
			if precious() != before {
				t.Fatal("a file was written through the link")
			}
			if got := b.Report().Bytes.Received; got > 1_500_000 {
				t.Errorf("%d bytes went to the disk in a minute, for a file of 100,000", got)
			}
			a.load(r.Publish(0, map[string][]byte{"link/format": nil}))
			r.Run(5 * time.Second)
			if precious() != before {
				t.Error("a file was withdrawn through the link")
			}
		})
	}
}
