package node_test

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/sim"
)

var update = flag.Bool("update", false, "rewrite the test vectors in docs/protocol.md")

type vectorText struct{ strings.Builder }

// hex writes a labelled value, 32 bytes to a line.
func (v *vectorText) hex(label string, value []byte) {
	for line := range slices.Chunk(value, 32) {
		fmt.Fprintf(v, "%-28s%x\n", label, line)
		label = ""
	}
}

func vectors(t *testing.T) string {
	var v vectorText
	r := newRoad(t, 1)
	r.ca = must(certs.NewCA(bytes.NewReader(bytes.Repeat([]byte{1}, 32))))
	r.signer = must(r.ca.Issue(bytes.NewReader(bytes.Repeat([]byte{2}, 32)), "maps", 1))
	fmt.Fprintf(&v, "%-28s%s\n", "ca.pub", r.ca.Authority())
	v.hex("provider record", r.signer.Provider().Marshal())

	files := r.publish(0, map[string][]byte{"a.txt": []byte("hello, road\n")})
	for i, label := range []string{"catalogue", "a.txt"} {
		c := files[i].cert
		id, instance := c.FileID(), c.InstanceID()
		v.WriteString("\n")
		v.hex(label+" content", files[i].content)
		v.hex(label+" fileId", id[:])
		v.hex(label+" instanceId", instance[:])
		v.hex(label+" certificate", c.Certificate.Marshal())
		v.hex(label+" proof", c.Proof)
	}

	v.WriteString("\n")
	for _, size := range []int{0, 2223, 2224, 306_774, 306_775} {
		content := make([]byte, size)
		for i := range content {
			content[i] = byte(i % 251)
		}
		c, _ := describe("", content)
		id := c.Blob().ID()
		v.hex(fmt.Sprintf("root of %d bytes", size), c.Root[:])
		v.hex(fmt.Sprintf("blobId of %d bytes", size), id[:])
	}

	v.WriteString("\n")
	a, b := r.car("*").load(files), r.car("*")
	r.Path = sim.Everywhere(clean)
	r.Tap = func(from *sim.Device, frame []byte) {
		v.hex(map[*sim.Device]string{a.Device: "A sends", b.Device: "B sends"}[from], frame)
	}
	r.within(time.Second, "the contact", b.has(files))
	return v.String()
}

func TestProtocolVectors(t *testing.T) {
	const path, open, end = "../../docs/protocol.md", "```vectors\n", "```\n"
	before, rest, _ := strings.Cut(string(must(os.ReadFile(path))), open)
	got, after, _ := strings.Cut(rest, end)
	want := vectors(t)
	if *update {
		check(t, os.WriteFile(path, []byte(before+open+want+end+after), 0o644))
	} else if got != want {
		t.Errorf("docs/protocol.md differs from what the code produces. If no format has changed, run with -update.\n%s", want)
	}
}
