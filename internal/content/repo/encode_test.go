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

// prices returns text that compresses, and that differs by a line for each version.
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

func (d *desk) publishPrices(versions ...int) (r Report) {
	for _, v := range versions {
		d.write("f", prices(v))
		r = d.publish(Options{})
	}
	return r
}

func (d *desk) formPath(f certs.Form) string {
	return filepath.Join(d.repo, BlobName("maps", d.open().files["f"].BlobOf(f).ID()))
}

// expectEncodings decodes each encoding of "f" from its base, where "" is none.
func (d *desk) expectEncodings(bases ...string) {
	d.t.Helper()
	c := d.open().files["f"]
	if len(c.Encodings) != len(bases) {
		d.t.Fatalf("got encodings %v, want %d", c.Encodings, len(bases))
	}
	for i, base := range bases {
		form := certs.Form(i + 1)
		equal(d.t, "needs no base", c.Decodes(form, nil), base == "")
		equal(d.t, "fits its base", c.Decodes(form, &certs.Certificate{SHA256: sha256.Sum256([]byte(base))}), true)
		layout := certs.NewLayout(c.BlobOf(form).Size)
		packed := bytes.NewReader(must.Get(os.ReadFile(d.formPath(form))))
		data := must.Get(certs.NewReader(c.BlobOf(form), packed).ReadBlocks(nil, layout.Nodes(), layout.Blocks()))
		var out bytes.Buffer
		must.Do(patch.Apply(d.t.Context(), &out, bytes.NewReader(data), strings.NewReader(base), int64(len(base)), int64(c.Size)))
		equal(d.t, "SHA-256", sha256.Sum256(out.Bytes()), c.SHA256)
	}
}

func TestPatchesComeFromTheLastVersions(t *testing.T) {
	d := newDesk(t)
	d.publishPrices(1)
	d.expectEncodings("")
	change := d.publishPrices(2, 3, 4, 5).Changes[0]
	d.expectEncodings("", prices(4), prices(3), prices(2))
	if len(change.Patches) != 3 || change.Compressed == 0 || !strings.Contains(change.detail(), "patch ") {
		t.Errorf("reported %+v", change)
	}
	d.publishPrices(4) // going back makes no patch from itself
	d.expectEncodings("", prices(5), prices(3), prices(2))
}

func TestOnlyWhatPaysIsEncoded(t *testing.T) {
	large := noise(1, 1<<20)
	for name, test := range map[string]struct {
		old, next string
		bases     []string
	}{
		"small":           {"a", strings.Repeat("a", minEncodedSize-1), nil},
		"noise":           {noise(1, 9000), noise(2, 9000), nil},
		"large noise":     {large, noise(2, 1<<20), nil},
		"little shared":   {large, large[:90_000] + noise(2, 1e6), nil},
		"changed noise":   {large, "new" + large, []string{large}},
		"unrelated text":  {noise(1, 9000), prices(1), []string{""}},
		"an empty before": {"", prices(1), []string{""}},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			for _, content := range []string{test.old, test.next} {
				d.write("f", content)
				d.publish(Options{})
			}
			d.expectEncodings(test.bases...)
		})
	}
}

func TestCataloguesStayPlain(t *testing.T) {
	d := newDesk(t)
	for i := range 10 {
		d.write(fmt.Sprint(i, strings.Repeat("a", 200)), "")
	}
	d.publish(Options{})
	if c := d.open().files[""]; c.Size < minEncodedSize || len(c.Encodings) > 0 {
		t.Errorf("%d bytes, encodings %v", c.Size, c.Encodings)
	}
}

func TestABadBaseIsPassedOver(t *testing.T) {
	for name, spoil := range map[string]func(path string) error{
		"missing": os.Remove,
		"short":   func(path string) error { return os.Truncate(path, 100) },
		"altered": func(path string) error {
			b := must.Get(os.ReadFile(path))
			b[len(b)/2]++
			return os.WriteFile(path, b, 0o644)
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			d.publishPrices(1, 2)
			must.Do(spoil(d.blobPath("f")))
			d.publishPrices(3)
			d.expectEncodings("", prices(1))
		})
	}
}

func TestEncodingsOutlastANewKeyAndPriority(t *testing.T) {
	d := newDesk(t)
	d.publishPrices(1, 2)
	must.Get(Trim(t.Context(), d.repo, nil, TrimOptions{})) // so that the patch cannot be made again
	d.issue()
	d.publish(Options{})
	d.expect("f v2")
	d.publish(Options{Priority: new(uint8(9))})
	d.expect("f v3 p9")
	must.Get(Trim(t.Context(), d.repo, nil, TrimOptions{}))
	d.expectEncodings("", prices(1))
}

func TestAMissingEncodingIsMadeAgain(t *testing.T) {
	d := newDesk(t)
	d.publishPrices(1, 2)
	before := snapshot(d.repo)
	must.Do(os.Remove(d.formPath(1)))
	must.Do(os.Truncate(d.formPath(2), 5))
	equal(t, "repaired", d.publish(Options{}).Repaired, []string{"f"})
	equal(t, "the repository", snapshot(d.repo), before)

	must.Get(Trim(t.Context(), d.repo, nil, TrimOptions{}))
	must.Do(os.Remove(d.formPath(2)))
	d.publish(Options{})
	d.expect("f v3")
	d.expectEncodings("")
}

func TestTrimDropsSupersededEncodings(t *testing.T) {
	d := newDesk(t)
	d.publishPrices(1, 2, 3)
	waiting := must.Get(Trim(t.Context(), d.repo, nil, TrimOptions{Grace: time.Hour}))[0]
	equal(t, "within the grace period", waiting, TrimReport{Provider: "maps", InGrace: 2})
	var dropped []string
	for _, blob := range must.Get(Trim(t.Context(), d.repo, nil, TrimOptions{Keep: 1}))[0].Dropped {
		dropped = append(dropped, fmt.Sprint(blob.Name, blob.Version, blob.Encoding))
	}
	equal(t, "dropped", dropped, []string{"f1 false", "f1 true", "f2 true", "f2 true"})
	d.expectEncodings("", prices(2), prices(1))
	d.publishPrices(4)
	d.expectEncodings("", prices(3), prices(2))
}

func TestTheLargestCertificateLeavesRoom(t *testing.T) {
	part := strings.Repeat("n", 170)
	c := certs.Certificate{Name: part + "/" + part + "/" + part, Version: 1}
	c.Encodings = append(slices.Repeat([]certs.Encoding{encodingFrom(&content{})}, maxPatches), encodingFrom(nil))
	d := newDesk(t)
	signer := must.Get(Issue(d.ca, strings.Repeat("p", 63), d.key+"2"))
	const path = 18 * sha256.Size // in a batch of certs.MaxFiles+1
	if size := len(must.Get(signer.Sign([]certs.Certificate{c}))[0].Marshal()) + path; size > certs.MaxSignedSize-16 {
		t.Errorf("%d bytes", size)
	}
}
