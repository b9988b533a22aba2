package node_test

// In these tests a provider, or a thief with its key, signs what an honest publisher never would.

import (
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
	"broadside/internal/node/workqueue"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/internal/test/rig/rogue"
)

// publishCompressionBomb publishes a file of 1 MB with one signed encoding, which decodes to 16 MB.
func (w *world) publishCompressionBomb(base fixture.Version, kind uint8) encodedVersion {
	return w.publishEncoded(base, w.RandomBytes(1_000_000), encoding{kind, w.encode(make([]byte, 16<<20), nil)})
}

func TestEncodingThatExpandsPastItsSignedSize(t *testing.T) {
	for name, kind := range map[string]uint8{"patch": certs.Patch, "compressed": certs.Compressed} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1)
			base := w.PublishOne("map", 1000)
			update := w.publishCompressionBomb(base[1], kind)
			w.addCar("*").install(base).installWithEncodings(update)
			receiver := w.addCar("*").install(base)
			receiver.AfterJob = func(workqueue.ID) {
				for _, entry := range must.Get(os.ReadDir(filepath.Join(receiver.dir, "incoming"))) {
					if size := must.Get(entry.Info()).Size(); size > int64(update.Cert.Size) {
						t.Fatalf("%d bytes on disk for a file of %d", size, update.Cert.Size)
					}
				}
			}
			w.connectAll(clean)
			w.waitFor(time.Second, "the file itself", receiver.has([]fixture.Version{update.Version}))
			w.Run(time.Minute)
			if decodings := receiver.Report().Counters.Dropped["undecodable"]; decodings != 1 {
				t.Errorf("it was found undecodable %d times", decodings)
			}
		})
	}
}

// signAnyName signs a certificate under the given name, even if Signer.Sign would refuse that name.
func (w *world) signAnyName(c certs.Certificate, name string) *certs.Signed {
	block, _ := pem.Decode(w.Signer.Marshal())
	c.Name = name
	leaf := sha256.Sum256(append([]byte("broadside certificate 1\x00"), c.Marshal()...))
	// The proof is for a batch of one certificate: index 0, count 1, and the signature.
	one := binary.BigEndian.AppendUint32(nil, 1)
	signature := ed25519.Sign(ed25519.NewKeyFromSeed(block.Bytes[:ed25519.SeedSize]), slices.Concat([]byte("broadside batch 1\x00"), one, leaf[:]))
	return &certs.Signed{Certificate: c, Proof: slices.Concat(make([]byte, 4), one, signature)}
}

func TestSignedNameCannotLeaveTheStore(t *testing.T) {
	for _, name := range []string{"../../../escaped", "../../index.db", "/escaped", "a/../../../../escaped", "a/./b", "a\x00b", strings.Repeat("a/", 40) + "b"} {
		w := newWorld(t, 1)
		held := w.PublishOne("map", 10)
		receiver := w.addCar("*").install(held)
		// The file is empty, because an empty file is installed as soon as its certificate arrives.
		empty, _ := fixture.Describe("map", []byte{})
		empty.Version = 2
		good := must.Get(w.Signer.Sign([]certs.Certificate{empty}))[0]
		bad := w.signAnyName(good.Certificate, name)
		must.NoError(t, receiver.Trust.Check(bad))
		before := listFolder(t, filepath.Dir(receiver.dir))

		w.Add().SetStation(rogue.New(1, rogue.Victims{Receiver: receiver.Addr, New: good, Stale: bad}, 1, 50*time.Millisecond, rogue.Substitute))
		w.connectAll(clean)
		w.waitFor(time.Second, "the refusal of "+name, receiver.refused("forged_certificate"))
		w.Run(3 * time.Second)
		if listFolder(t, filepath.Dir(receiver.dir)) != before {
			t.Errorf("%q was written somewhere", name)
		}

		// Such a name must not be wanted when a catalogue lists it, either.
		w.Path = nil
		w.addCar("*").install(w.Publish(255, map[string][]byte{"": certs.MarshalCatalogue([]string{name})}))
		w.connectAll(clean)
		w.waitFor(time.Second, "the warning for "+name, func() bool { return receiver.warns("catalogue_unreadable") })
		receiver.Node.Reconfigure(w.Now(), nil)
		if receiver.warns("catalogue_unreadable") {
			t.Error("the warning remains after the subscription has ended")
		}
	}
}

func TestSymbolicLinkDoesNotLeadAFileOutOfItsFolder(t *testing.T) {
	for name, target := range map[string]func(receiver *car, outside string) string{
		"absolute":         func(_ *car, outside string) string { return outside },
		"within the store": func(*car, string) string { return "../.." },
		"relative":         func(receiver *car, outside string) string { return must.Get(filepath.Rel(receiver.path(""), outside)) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1)
			held := w.PublishOne("map", 10)
			outside := t.TempDir()
			receiver := w.addCar("*").install(held)
			must.NoError(t, os.WriteFile(filepath.Join(outside, "format"), []byte("precious"), 0o600))
			if err := os.Symlink(target(receiver, outside), receiver.path("link")); err != nil {
				t.Skip("no symbolic links:", err)
			}
			outsideState := func() string {
				return listFolder(t, outside) + string(must.Get(os.ReadFile(filepath.Join(receiver.dir, "format"))))
			}
			before := outsideState()
			others := w.PublishOne("other", 10)
			sender := w.addCar("*").install(held, others, w.PublishOne("link/format", 100_000))
			w.connectAll(clean)
			w.waitFor(time.Second, "a file beside the link", receiver.has(others[1:]))
			w.Run(time.Minute)
			if outsideState() != before {
				t.Fatal("a file was written through the link")
			}
			if got := receiver.Report().Bytes.Received; got > 1_500_000 {
				t.Errorf("%d bytes went to the disk in a minute, for a file of 100,000", got)
			}
			sender.install(w.Publish(0, map[string][]byte{"link/format": nil}))
			w.Run(5 * time.Second)
			if outsideState() != before {
				t.Error("a file was withdrawn through the link")
			}
		})
	}
}
