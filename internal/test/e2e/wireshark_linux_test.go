package e2e

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/content/repo"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
)

var allKinds = []byte{
	wire.Beacon, wire.Challenge, wire.ProvidersRequest, wire.Providers, wire.CertificateRequest, wire.Certificate,
	wire.Filters, wire.Match, wire.Records, wire.Reply, wire.Want, wire.Data, wire.LastData, wire.Lack,
	wire.BroadcastData, wire.Coded,
}

// A capturedFrame is a frame's payload in a capture. The capture may lack its last bytes.
type capturedFrame struct {
	payload []byte
	lost    int // how many bytes at the end were not captured
}

// A dissection has the values of each field in one frame.
type dissection map[string][]string

func (d dissection) get(field string) []string { return d["broadside."+field] }

// dissect runs tshark on the frames. Any Lua error fails the test.
func (w *world) dissect(captured []capturedFrame, fields ...string) (all []dissection) {
	w.t.Helper()
	le := binary.LittleEndian
	pcap := []byte("\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\x00\x00\x01\x00\x00\x00")
	for _, s := range captured {
		frame := append([]byte("\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x88\xb5"), s.payload...)
		pcap = le.AppendUint32(le.AppendUint32(le.AppendUint64(pcap, 0), uint32(len(frame)-s.lost)), uint32(len(frame)))
		pcap = append(pcap, frame[:len(frame)-s.lost]...)
	}
	script := filepath.Join(need.ModuleRoot(w.t), "deploy/wireshark/broadside.lua")
	cmd := exec.CommandContext(w.ctx, "tshark", "-n", "-X", "lua_script:"+script, "-r", "-", "-T", "json",
		"-e", "_ws.lua.error", "-e", "_ws.malformed", "-e", "_ws.col.Info")
	for _, field := range append(fields, "malformed", "truncated", "later") {
		cmd.Args = append(cmd.Args, "-e", "broadside."+field)
	}
	var stderr strings.Builder
	cmd.Stdin, cmd.Stderr, cmd.Env = bytes.NewReader(pcap), &stderr, append(os.Environ(), "HOME="+w.dir)
	var packets []struct {
		Source struct{ Layers dissection } `json:"_source"`
	}
	out, err := cmd.Output()
	if err == nil {
		err = json.Unmarshal(out, &packets)
	}
	if err != nil || len(packets) != len(captured) || strings.Contains(stderr.String(), "Lua") {
		w.t.Fatalf("tshark gave %d of %d frames: %v\n%s", len(packets), len(captured), err, &stderr)
	}
	for i, p := range packets {
		d := p.Source.Layers
		d["info"] = slices.Concat(d["_ws.col.Info"], d["_ws.col.info"])
		if d["_ws.lua.error"] != nil || d["_ws.malformed"] != nil && d.get("malformed") == nil {
			w.t.Fatalf("the dissector failed on %x less %d bytes: %v", captured[i].payload, captured[i].lost, d)
		}
		all = append(all, d)
	}
	return all
}

// captureEveryKind records a contact in which the receiver learns of a provider, gets a
// newer version, and is refused a file that has vanished from the sender's disk.
func captureEveryKind(t *testing.T, next files) (w *world, captured []capturedFrame) {
	w = newWorld(t, air.Config{Devices: 3, Rate: rate})
	sender, receiver := w.device(0), w.device(1)
	fuel := w.issue(w.ca, "fuel")
	w.publish(w.maps, files{"uk/дороги.pbf": generate("old", 10)})
	must.NoError(t, receiver.Import(w.ctx, w.maps))
	w.publish(w.maps, next)
	w.publish(fuel, files{"vanished": generate("vanished", 10)})
	must.NoError(t, sender.Import(w.ctx, w.maps))
	must.NoError(t, sender.Import(w.ctx, fuel))
	w.start(sender, receiver)
	must.NoError(t, os.Remove(filepath.Join(sender.FilesDir(), "fuel/vanished")))
	end := sniff(t, w.air.Device(2))
	must.NoError(t, w.air.AllInRange())
	w.awaitFiles(receiver, next.sums("maps"))
	w.await(sender, "its loss", func(s status.Status) bool { return s.Counters.Dropped["unreadable_file"] > 0 })
	// An order for one small file alone is sure to end in Last data.
	next["cameras.ov2"] = generate("more cameras", 10)
	w.publish(w.maps, next)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	w.awaitFiles(receiver, next.sums("maps"))
	w.stop(sender, receiver)
	for _, f := range end() {
		captured = append(captured, capturedFrame{payload: f.Payload})
	}
	return w, append(captured, w.broadcastFrames()...)
}

func TestWiresharkDecodesARealSync(t *testing.T) {
	t.Parallel()
	need.Tools(t, "tshark")
	const name = "uk/дороги.pbf"
	next := files{name: generate("roads", 400_000), "cameras.ov2": generate("cameras", 1000)}
	w, captured := captureEveryKind(t, next)
	frames := w.dissect(captured, "kind", "provider.name", "file_id", "blob_key", "blob_tag", "data.slice", "data.slices",
		"cert.provider", "cert.name", "cert.version", "cert.size", "cert.sha256", "beacon.max_frame")

	examples, info := map[byte][]byte{}, ""
	for i, d := range frames {
		messages, err := wire.Parse(captured[i].payload)
		must.NoError(t, err)
		var kinds []string
		for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
			kinds = append(kinds, fmt.Sprintf("0x%02x", kind))
			if len(body) > len(examples[kind]) {
				examples[kind] = body
			}
		}
		if !slices.Equal(kinds, d.get("kind")) || slices.Concat(d.get("malformed"), d.get("truncated"), d.get("later")) != nil {
			t.Errorf("frame %d has kinds %v, and gave %v", i+1, kinds, d)
		}
		info += d["info"][0] + "\n"
	}
	if got := slices.Sorted(maps.Keys(examples)); !slices.Equal(got, allKinds) {
		t.Fatalf("the capture has only the kinds %x", got)
	}
	expectMatch(t, info, `Beacon: hello, .*5 files`, `Providers: fuel key 1, maps key 1`, `Certificate: catalogue of fuel v1`,
		`Certificate: maps/`+name+` v2 \(400000 bytes\)`, `Want: #\d+ \d+ blocks in`, `Lack: blob [0-9a-f]{8}`,
		`BroadcastData: blob 626c6f62, 2223 bytes from slice 6`, `Coded: 2 terms in 2223 bytes`)
	w.expectPublishedValues(frames, name, next)
	w.expectNotesOnDamage(examples)
	retired := w.dissect([]capturedFrame{{payload: frameOf(wire.ProvidersRequest, []byte("..!maps"))}})
	expectMatch(t, retired[0]["info"][0], `Providers request: retired keys after maps`)
}

// expectPublishedValues compares the dissector's fields with what was published, and
// reassembles the file from them.
func (w *world) expectPublishedValues(frames []dissection, name string, published files) {
	all := dissection{}
	for _, d := range frames {
		for field, values := range d {
			all[field] = append(all[field], values...)
		}
	}
	i := slices.Index(all.get("cert.sha256"), published.sums("maps")["maps/"+name])
	if i < 0 || all.get("cert.provider")[i] != "maps" || all.get("cert.version")[i] != "2" || all.get("cert.size")[i] != "400000" {
		w.t.Fatalf("certificate %d of %v", i, all.get("cert.sha256"))
	}
	manifest, err := os.Open(filepath.Join(w.maps.Repo, repo.ManifestName("maps")))
	must.NoError(w.t, err)
	defer manifest.Close()
	m, err := repo.ReadManifest(manifest, "maps")
	c := new(certs.Signed)
	for err == nil && c.Name != name {
		c, err = m.Next()
		must.NoError(w.t, err)
	}
	id, layout := c.Blob().ID().String(), certs.NewLayout(c.Size)
	for field, value := range map[string]string{
		"cert.name": name, "file_id": c.FileID().String(), "blob_key": id[:16], "provider.name": "fuel", "beacon.max_frame": "2304",
	} {
		if !slices.Contains(all.get(field), value) {
			w.t.Errorf("no %s of %s in %v", field, value, all.get(field))
		}
	}
	packed := make([]byte, layout.Offset(layout.Blocks()))
	for _, d := range frames {
		tags := d.get("blob_tag") // The tags of Wants and Lacks come first.
		for i, text := range d.get("data.slices") {
			slice, _ := strconv.Atoi(d.get("data.slice")[i])
			if data, _ := hex.DecodeString(text); tags[len(tags)-len(d.get("data.slices"))+i] == "0x"+id[:8] {
				copy(packed[layout.Offset(uint32(slice/3))+int64(slice%3*certs.BlockSize/3):], data)
			}
		}
	}
	if !bytes.HasSuffix(packed, published[name]) {
		w.t.Error("the slices do not add up to the file")
	}
}

func frameOf(kind byte, bodies ...[]byte) []byte {
	frame := wire.NewFrame(nil)
	for _, body := range bodies {
		start := len(frame)
		frame, _ = wire.Begin(frame, kind)
		frame = wire.End(append(frame, body...), start)
	}
	wire.Seal(frame)
	return frame
}

// expectNotesOnDamage checks the expert notes for damaged frames. It truncates a real
// message of each kind at every byte, in three ways, and also changes each of its bytes.
func (w *world) expectNotesOnDamage(examples map[byte][]byte) {
	const anything = "?"
	var captured []capturedFrame
	var want []string
	add := func(note string, payload []byte, lost int) {
		captured, want = append(captured, capturedFrame{payload, lost}), append(want, note)
	}
	for kind, body := range examples {
		if kind == wire.Data || kind == wire.LastData || kind == wire.BroadcastData || kind == wire.Coded {
			body = body[:20]
		}
		frame := frameOf(kind, body)
		for size := 2; size < len(frame); size++ {
			add("truncated", frame, len(frame)-size)
			add("malformed", frame[:size], 0)
			add(anything, slices.Concat(frame[:size], []byte{^frame[size]}, frame[size+1:]), 0)
		}
		for size := range body {
			note := anything
			if _, err := discovery.ParseBeacon(body[:size]); size < 2 || kind == wire.Beacon && err != nil || kind == wire.Certificate && size > 2 {
				note = "malformed"
			}
			add(note, frameOf(kind, body[:size]), 0)
		}
	}
	order := func(span string) []byte { return []byte("\x00\x01\x00\x00\x00" + "blob key" + span) }
	add("", frameOf(wire.Want, order("\x85\x01\x80\x40\x01\x38")), 0)
	add("malformed", frameOf(wire.Want, order("\x00\x81\x40\x00")), 0) // 8,193 blocks
	add("malformed", frameOf(wire.Want, order(strings.Repeat("\xff", 20))), 0)
	add("malformed", frameOf(wire.Want, examples[wire.Want], examples[wire.Want]), 0)
	for _, kind := range []byte{wire.Beacon, wire.CertificateRequest, wire.Lack} {
		add("", frameOf(kind, slices.Concat(examples[kind], []byte("more"))), 0)
	}
	add("later", frameOf(0x7f, []byte("news")), 0)
	add("later", []byte("\xb5\x1d\x02\x00\x00"), 0)
	add("", []byte("another protocol"), 0)
	encoded := certs.Signed{Proof: append([]byte{0, 0, 0, 0, 0, 0, 0, 1}, make([]byte, 64)...), Certificate: certs.Certificate{
		Provider: "maps", Name: "\x1b[2J", KeySerial: 1, Version: 1, Published: -1, Encodings: []certs.Encoding{{Size: 77}, {Params: []byte("p")}},
	}}
	add("malformed", frameOf(wire.Challenge, examples[wire.Challenge], examples[wire.Challenge]), 0)
	add("malformed", frameOf(wire.Certificate, append([]byte{0, 0, 2, 1, 1}, encoded.Marshal()...)), 0) // a form twice
	long := certs.Encoding{Params: make([]byte, 255)}
	for _, corrupt := range []func(*certs.Signed){
		func(c *certs.Signed) { c.Size = certs.MaxSize + 1 },
		func(c *certs.Signed) { c.Encodings = []certs.Encoding{{Size: certs.MaxSize + 1}} },
		func(c *certs.Signed) { c.Withdrawn = true },
		func(c *certs.Signed) {
			c.Encodings, c.Name = []certs.Encoding{long, long, long, long}, ""
			c.Name = strings.Repeat("x", certs.MaxSignedSize+1-len(c.Marshal()))
		},
	} {
		c := encoded
		corrupt(&c)
		add("malformed", frameOf(wire.Certificate, append([]byte{0, 0, 0}, c.Marshal()...)), 0)
	}
	// The record after one of a later format is read too: its key serial is 0.
	unnumbered := certs.Provider{Name: "maps"}.Marshal()
	add("malformed later", frameOf(wire.Providers, append([]byte{0, 0, 0, 0, 1, 2, 0, byte(len(unnumbered))}, unnumbered...)), 0)
	add("malformed", frameOf(wire.Providers, []byte{0, 0, 0, 0, 1, 0}), 0) // format 0
	add("malformed", frameOf(wire.Certificate, append([]byte{0, 0, 3, 0x80, 1, 5}, encoded.Marshal()...)), 0)
	add("", frameOf(wire.Certificate, append([]byte{0, 0, 5, 1, 0x80, 1, 5, 9}, encoded.Marshal()...)), 0)

	frames := w.dissect(captured, "encoding.size")
	for i, d := range frames {
		got := strings.Join(slices.DeleteFunc([]string{"malformed", "truncated", "later"}, func(note string) bool { return d.get(note) == nil }), " ")
		if want[i] != anything && got != want[i] {
			w.t.Errorf("%x less %d bytes: got the notes %q, want %q", captured[i].payload, captured[i].lost, got, want[i])
		}
	}
	last := frames[len(frames)-1]
	if diff := cmp.Diff([]string{"Certificate: maps/?[2J v1 (0 bytes)", "77", "0"}, append(last["info"], last.get("encoding.size")...)); diff != "" {
		w.t.Error(diff)
	}
}
