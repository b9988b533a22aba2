package repo

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/content/patch"
	"broadside/internal/test/must"
)

// prices returns a compressible text. Each version has one more line than the version before.
func prices(version int) string {
	var b strings.Builder
	random := rand.New(rand.NewPCG(1, 1))
	for station := range 2000 {
		fmt.Fprintf(&b, "station %d,%d\n", station, random.Uint32())
	}
	return b.String() + strings.Repeat("changed\n", version)
}

func noise(seed byte, size int) string {
	b := make([]byte, size)
	must.Get(rand.NewChaCha8([32]byte{seed}).Read(b))
	return string(b)
}

func (pub *testPublisher) publishPrices(versions ...int) (r Report) {
	for _, v := range versions {
		pub.write("f", prices(v))
		r = pub.publish(Options{})
	}
	return r
}

func (pub *testPublisher) formPath(f certs.Form) string {
	return filepath.Join(pub.repo, BlobName("maps", pub.open().files["f"].BlobOf(f).ID()))
}

// expectEncodings checks that "f" has one encoding for each of the bases, and that each decodes
// correctly. The base "" stands for the compressed form, which needs no base.
func (pub *testPublisher) expectEncodings(bases ...string) {
	pub.t.Helper()
	c := pub.open().files["f"]
	if len(c.Encodings) != len(bases) {
		pub.t.Fatalf("got encodings %v, want %d", c.Encodings, len(bases))
	}
	for i, base := range bases {
		form := certs.Form(i + 1)
		must.Equal(pub.t, "needs no base", c.Decodes(form, nil), base == "")
		must.Equal(pub.t, "fits its base", c.Decodes(form, &certs.Certificate{SHA256: sha256.Sum256([]byte(base))}), true)
		layout := certs.NewLayout(c.BlobOf(form).Size)
		packed := bytes.NewReader(must.Get(os.ReadFile(pub.formPath(form))))
		data := must.Get(certs.NewReader(c.BlobOf(form), packed).ReadBlocks(nil, layout.Nodes(), layout.Blocks()))
		var out bytes.Buffer
		must.Do(patch.Apply(pub.t.Context(), &out, bytes.NewReader(data), strings.NewReader(base), int64(len(base)), int64(c.Size)))
		must.Equal(pub.t, "SHA-256", sha256.Sum256(out.Bytes()), c.SHA256)
	}
}

func TestPatchesComeFromTheLastVersions(t *testing.T) {
	pub := newTestPublisher(t)
	pub.publishPrices(1)
	pub.expectEncodings("")
	change := pub.publishPrices(2, 3, 4, 5).Changes[0]
	pub.expectEncodings("", prices(4), prices(3), prices(2))
	if len(change.Patches) != 3 || change.Compressed == 0 || !strings.Contains(change.detail(), "patch ") {
		t.Errorf("reported %+v", change)
	}
	pub.publishPrices(4) // returning to an earlier content makes no patch from that same content
	pub.expectEncodings("", prices(5), prices(3), prices(2))
}

func TestOnlyUsefulEncodingsAreKept(t *testing.T) {
	large := noise(1, 1<<20)
	for name, test := range map[string]struct {
		old, next string
		bases     []string
	}{
		"small":            {"a", strings.Repeat("a", minEncodedSize-1), nil},
		"noise":            {noise(1, 9000), noise(2, 9000), nil},
		"large noise":      {large, noise(2, 1<<20), nil},
		"little in common": {large, large[:90_000] + noise(2, 1e6), nil},
		"changed noise":    {large, "new" + large, []string{large}},
		"unrelated text":   {noise(1, 9000), prices(1), []string{""}},
		"an empty before":  {"", prices(1), []string{""}},
	} {
		t.Run(name, func(t *testing.T) {
			pub := newTestPublisher(t)
			for _, content := range []string{test.old, test.next} {
				pub.write("f", content)
				pub.publish(Options{})
			}
			pub.expectEncodings(test.bases...)
		})
	}
}

func TestCataloguesStayPlain(t *testing.T) {
	pub := newTestPublisher(t)
	for i := range 10 {
		pub.write(fmt.Sprint(i, strings.Repeat("a", 200)), "")
	}
	pub.publish(Options{})
	if c := pub.open().files[""]; c.Size < minEncodedSize || len(c.Encodings) > 0 {
		t.Errorf("%d bytes, encodings %v", c.Size, c.Encodings)
	}
}

func TestABadBaseIsSkipped(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"missing": os.Remove,
		"short":   func(path string) error { return os.Truncate(path, 100) },
		"altered": func(path string) error {
			b := must.Get(os.ReadFile(path))
			b[len(b)/2]++
			return os.WriteFile(path, b, 0o644)
		},
	} {
		t.Run(name, func(t *testing.T) {
			pub := newTestPublisher(t)
			pub.publishPrices(1, 2)
			must.Do(damage(pub.blobPath("f")))
			pub.publishPrices(3)
			pub.expectEncodings("", prices(1))
		})
	}
}

func TestEncodingsSurviveANewKeyAndPriority(t *testing.T) {
	pub := newTestPublisher(t)
	pub.publishPrices(1, 2)
	must.Get(Trim(t.Context(), pub.repo, nil, TrimOptions{})) // so that the patch cannot be made again
	pub.issue()
	pub.publish(Options{})
	pub.expect("f v2")
	pub.publish(Options{Priority: new(uint8(9))})
	pub.expect("f v3 p9")
	must.Get(Trim(t.Context(), pub.repo, nil, TrimOptions{}))
	pub.expectEncodings("", prices(1))
}

func TestAMissingEncodingIsMadeAgain(t *testing.T) {
	pub := newTestPublisher(t)
	pub.publishPrices(1, 2)
	before := snapshot(pub.repo)
	must.Do(os.Remove(pub.formPath(1)))
	must.Do(os.Truncate(pub.formPath(2), 5))
	must.Equal(t, "repaired", pub.publish(Options{}).Repaired, []string{"f"})
	must.Equal(t, "the repository", snapshot(pub.repo), before)

	must.Get(Trim(t.Context(), pub.repo, nil, TrimOptions{}))
	must.Do(os.Remove(pub.formPath(2)))
	pub.publish(Options{})
	pub.expect("f v3")
	pub.expectEncodings("")
}

func TestTrimDropsSupersededEncodings(t *testing.T) {
	pub := newTestPublisher(t)
	pub.publishPrices(1, 2, 3)
	waiting := must.Get(Trim(t.Context(), pub.repo, nil, TrimOptions{Grace: time.Hour}))[0]
	must.Equal(t, "within the grace period", waiting, TrimReport{Provider: "maps", InGrace: 2})
	var dropped []string
	for _, blob := range must.Get(Trim(t.Context(), pub.repo, nil, TrimOptions{Keep: 1}))[0].Dropped {
		dropped = append(dropped, fmt.Sprint(blob.Name, blob.Version, blob.Encoding))
	}
	must.Equal(t, "dropped", dropped, []string{"f1 false", "f1 true", "f2 true", "f2 true"})
	pub.expectEncodings("", prices(2), prices(1))
	pub.publishPrices(4)
	pub.expectEncodings("", prices(3), prices(2))
}

func TestTheLargestCertificateLeavesRoom(t *testing.T) {
	part := strings.Repeat("n", 170)
	c := certs.Certificate{Name: part + "/" + part + "/" + part, Version: 1}
	c.Encodings = append(slices.Repeat([]certs.Encoding{encodingFrom(&content{})}, maxPatches), encodingFrom(nil))
	pub := newTestPublisher(t)
	signer := must.Get(Issue(pub.ca, strings.Repeat("p", 63), pub.key+"2"))
	const path = 18 * sha256.Size // the size of the proof in a batch of certs.MaxFiles+1
	if size := len(must.Get(signer.Sign([]certs.Certificate{c}))[0].Marshal()) + path; size > certs.MaxSignedSize-16 {
		t.Errorf("%d bytes", size)
	}
}
