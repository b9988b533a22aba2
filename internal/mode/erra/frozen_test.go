package erra

import (
	"bytes"
	"crypto/sha256"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/mode"
	"broadside/internal/test/rig/hexfile"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one.
const frozenPackets, frozenInbox = "testdata/frozen/packets.hex", "testdata/frozen/inbox"

func addressList(last ...byte) (list []netip.Addr) {
	for _, b := range last {
		list = append(list, netip.AddrFrom4([4]byte{192, 168, 49, b}))
	}
	return list
}

var (
	frozenSource = addressList(52)[0]
	frozenOffer  = offer{counter: 9, length: 5, id: transferID{1, 2, 3, 4, 5, 6, 7, 8}, portion: 3, hash: sha256.Sum256([]byte("hello"))}
)

// Each packet must be encoded as the first release encoded it, and must be unchanged after it is
// parsed and encoded again.
func TestFrozenPackets(t *testing.T) {
	id, both := frozenOffer.id, portionSet{}
	both.add(0)
	both.add(1)
	for label, encoded := range map[string][]byte{
		"offer":              frozenOffer.bytes(),
		"relayed-portion":    append(header{frozenSource, 9, 0, 5, addressList(1, 7)}.bytes(), "hel"...),
		"last-portion":       append(header{frozenSource, 9, 1, 5, nil}.bytes(), "lo"...),
		"report-receiving":   report{id, stateReceiving, portionSet{0x40}, ""}.bytes(),
		"report-saving":      report{id, stateSaving, both, ""}.bytes(),
		"report-saved":       report{id, stateSaved, both, "192.168.49.52_4"}.bytes(),
		"report-damaged":     report{id, stateDamaged, both, ""}.bytes(),
		"report-refused":     report{id, stateRefused, portionSet{}, "its disk is too full"}.bytes(),
		"connect":            controlPacket{value: controlConnect}.bytes(),
		"disconnect":         controlPacket{value: controlDisconnect}.bytes(),
		"disconnect-another": controlPacket{value: controlDisconnect, addresses: addressList(7)}.bytes(),
		"list-request":       controlPacket{value: controlListRequest}.bytes(),
		"list-response":      controlPacket{value: controlList, addresses: addressList(1, 7, 52)}.bytes(),
		"no-destination":     controlPacket{controlNoDestination, addressList(7), 9}.bytes(),
	} {
		old := hexfile.Packet(t, frozenPackets, label)
		if again := reparse(t, old); !bytes.Equal(encoded, old) || !bytes.Equal(again, old) {
			t.Errorf("%s is written as %x, and read as %x", label, encoded, again)
		}
	}
}

func copyFrozenInbox(t *testing.T) string {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(frozenInbox)); err != nil {
		t.Fatal(err)
	}
	return dir
}

func expectFile(t *testing.T, dir, name, want string) {
	t.Helper()
	if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || string(got) != want {
		t.Errorf("%s has %q, %v; want %q", name, got, err, want)
	}
}

// The frozen inbox has received three files from the source, and the last of them has been removed.
// It also holds one unfinished file.
func TestFrozenInboxTakesTheFrozenFile(t *testing.T) {
	in := openTestInbox(t, copyFrozenInbox(t), 100)
	if left, err := os.ReadDir(filepath.Join(in.dir, ".erra/unfinished")); err != nil || len(left) > 0 {
		t.Errorf("%v, %v", left, err)
	}
	f := in.handleOffer(frozenSource, frozenOffer)
	for _, step := range [][2]string{{"last-portion", "report-receiving"}, {"first-portion", "report-saved"}} {
		packet := hexfile.Packet(t, frozenPackets, step[0])
		h, err := readHeader(packet[0], bytes.NewReader(packet[1:]))
		_, complete := in.putPortion(h, packet[headerSize:])
		if complete {
			in.save(t.Context(), f)
		}
		if r := in.report(f); err != nil || !bytes.Equal(r.bytes(), hexfile.Packet(t, frozenPackets, step[1])) {
			t.Errorf("after the %s: %+v, %v", step[0], r, err)
		}
	}
	expectFile(t, in.dir, "192.168.49.52_2", "2")
	expectFile(t, in.dir, "192.168.49.52_4", "hello")
	expectFile(t, in.dir, ".erra/indexes.json", `{"format":1,"last":{"192.168.49.52":4},"floor":0}`+"\n")
}

func TestLaterIndexesAreRefusedAndLeftAlone(t *testing.T) {
	const later = `{"last":["of","another","shape"],"format":255}`
	f := folder{dir: copyFrozenInbox(t), quota: 100}
	if err := os.WriteFile(f.indexFile(), []byte(later), 0o600); err != nil {
		t.Fatal(err)
	}
	err := New(Config{Inbox: f.dir}).Serve(t.Context(), mode.Link{Prefix: netip.PrefixFrom(host(1), 8)})
	if err == nil || !strings.HasPrefix(err.Error(), f.indexFile()+" was written by a later release of Broadside\nInstall that release") {
		t.Errorf("got %v", err)
	}
	expectFile(t, f.dir, ".erra/indexes.json", later)
	expectFile(t, f.dir, ".erra/unfinished/FROZEN", "un")
}

// A finishedConn is a connection whose sender has written a packet and closed its side.
type finishedConn struct {
	net.Conn
	packet io.Reader
}

func (f finishedConn) Read(b []byte) (int, error) { return f.packet.Read(b) }

func TestLaterExtensionIsIgnoredAndCounted(t *testing.T) {
	m, in := New(Config{}), newTestInbox(t, 100)
	near, far := net.Pipe()
	defer far.Close()
	packet := bytes.NewReader(hexfile.Packet(t, frozenPackets, "later-extension"))
	newNode(t.Context(), m, mode.Link{}, in.inbox).receive(t.Context(), finishedConn{near, packet}, frozenSource)
	if counts := m.counters.Snapshot(); len(in.files) > 0 || !maps.Equal(counts, map[string]uint64{"dropped_unknown_extension": 1}) {
		t.Errorf("%d files, %v", len(in.files), counts)
	}
}
