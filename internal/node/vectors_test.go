package node_test

// This file keeps the test vectors in docs/internals/protocol.md equal to what the code produces.

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bits-and-blooms/bitset"

	"broadside/bulk"
	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

var update = flag.Bool("update", false, "rewrite the test vectors in docs/internals/protocol.md")

type vectorText struct{ strings.Builder }

// hex writes a labelled value, 32 bytes to a line.
func (v *vectorText) hex(label string, value []byte) {
	for line := range slices.Chunk(value, 32) {
		fmt.Fprintf(v, "%-28s%x\n", label, line)
		label = ""
	}
}

func patterned(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}

// resumingWant writes the Want message of a receiver that already has part of a blob.
func (v *vectorText) resumingWant() {
	m := newMemoryBlob(patterned(306_775))
	have := bitset.New(0).SetRange(3, 133).Set(134)
	receiver := bulk.NewReceiver(m, new(bulk.Counts), 0)
	receiver.Add(0, bulk.NewDownload(m.blob, have, 0))
	frame := receiver.Append(0, wire.NewFrame(nil))
	wire.Seal(frame)
	v.hex("resuming Want", frame)
}

// vectors returns the text that the page must have.
func vectors(t *testing.T) string {
	var v vectorText
	w := newWorld(t, 1)
	w.CA = must.Get(certs.NewCA(bytes.NewReader(bytes.Repeat([]byte{1}, 32))))
	w.Signer = must.Get(w.CA.Issue(bytes.NewReader(bytes.Repeat([]byte{2}, 32)), "maps", 1))
	fmt.Fprintf(&v, "%-28s%s\n", "ca.pub", w.CA.Authority())
	v.hex("provider record", w.Signer.Provider().Marshal())

	files := w.Publish(0, map[string][]byte{"a.txt": []byte("hello, road\n"), "b.bin": patterned(2224)})
	for i, label := range []string{"catalogue", "a.txt", "b.bin"} {
		c := files[i].Cert
		id, instance := c.FileID(), c.InstanceID()
		v.WriteString("\n")
		if label != "b.bin" {
			v.hex(label+" content", files[i].Content)
		}
		v.hex(label+" fileId", id[:])
		v.hex(label+" instanceId", instance[:])
		v.hex(label+" certificate", c.Certificate.Marshal())
		v.hex(label+" proof", c.Proof)
	}

	v.WriteString("\n")
	for _, size := range []int{0, 2223, 2224, 306_774, 306_775} {
		c, _ := fixture.Describe("", patterned(size))
		id := c.Blob().ID()
		v.hex(fmt.Sprintf("root of %d bytes", size), c.Root[:])
		v.hex(fmt.Sprintf("blobId of %d bytes", size), id[:])
	}

	v.resumingWant()

	v.WriteString("\n")
	a := w.addCar("*").install(files)
	b := w.addCar("*")
	w.connectAll(clean)
	w.Tap = func(from *sim.Device, frame []byte) {
		label := map[*sim.Device]string{a.Device: "A sends", b.Device: "B sends"}[from]
		if len(frame) > 1000 {
			sum := sha256.Sum256(frame)
			v.hex(label+", first 96", frame[:96])
			label = fmt.Sprintf("  SHA-256 of all %d", len(frame))
			frame = sum[:]
		}
		v.hex(label, frame)
	}
	w.waitFor(time.Second, "the contact", b.has(files))
	return v.String()
}

func TestProtocolVectors(t *testing.T) {
	const path, open, end = "../../docs/internals/protocol.md", "```vectors\n", "```\n"
	before, rest, _ := strings.Cut(string(must.Get(os.ReadFile(path))), open)
	got, after, _ := strings.Cut(rest, end)
	want := vectors(t)
	if *update {
		must.NoError(t, os.WriteFile(path, []byte(before+open+want+end+after), 0o644))
	} else if got != want {
		t.Errorf("docs/internals/protocol.md differs from what the code produces. If no format has changed, run with -update.\n%s", want)
	}
}
