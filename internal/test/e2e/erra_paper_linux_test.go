package e2e

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

const erraPort = 7251

// A paperNode is a radio on which the test writes and reads packets byte by byte.
type paperNode struct {
	*erraNet
	radio    *air.Device
	listener *net.TCPListener
}

func (n *erraNet) paperNode(i int) *paperNode {
	p := &paperNode{erraNet: n, radio: n.air.Device(i)}
	must.NoError(n.t, p.radio.Do(func() (err error) {
		p.listener, err = net.ListenTCP("tcp4", &net.TCPAddr{Port: erraPort})
		return err
	}))
	n.t.Cleanup(func() { must.NoError(n.t, p.listener.Close()) })
	must.NoError(n.t, p.listener.SetDeadline(time.Now().Add(timeout)))
	return p
}

func (p *paperNode) write(to int, packet ...byte) {
	p.t.Helper()
	must.NoError(p.t, p.radio.Do(func() error {
		conn, err := net.DialTimeout("tcp4", netip.AddrPortFrom(p.air.Device(to).Addr(), erraPort).String(), timeout)
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write(packet)
		return err
	}))
}

func (p *paperNode) expect(packet ...byte) {
	p.t.Helper()
	conn, err := p.listener.Accept()
	must.NoError(p.t, err)
	defer conn.Close()
	if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, packet) {
		p.t.Fatalf("got % x, %v; want % x", got, err, packet)
	}
}

// The nodes are 192.0.2.1 and .2, and the test is .3.
func TestERRASpeaksThePapersPackets(t *testing.T) {
	t.Parallel()
	n := newERRANet(t, 2, air.Config{Devices: 3, Rate: rate, IP: true})
	p := n.paperNode(2)

	// The test sends two portions without joining, the last one first. One goes through a
	// relay, and one directly.
	p.write(0, 1, 192, 0, 2, 3, 255, 1, 0, 0, 0, 0, 0, 0, 0, 5, 192, 0, 2, 2, 'l', 'o')
	p.write(1, 0, 192, 0, 2, 3, 255, 0, 0, 0, 0, 0, 0, 0, 0, 5, 'h', 'e', 'l')
	n.await(n.nodes[1], "the file", func(s status.Status) bool { return s.Modes["erra"].Counters["files_received"] == 1 })
	path := filepath.Join(n.inbox(1), "192.0.2.3_1")
	got, err := os.ReadFile(path)
	must.NoError(t, err)
	if info, err := os.Stat(path); err != nil || string(got) != "hello" || info.Mode()&0o444 != 0o444 {
		t.Errorf("got %q, %v, %v", got, info, err)
	}

	// The test's node is not on the list, so nothing is relayed to it.
	p.write(0, 1, 192, 0, 2, 3, 7, 0, 0, 0, 0, 0, 0, 0, 0, 1, 192, 0, 2, 3, 'x')
	p.expect(255, 192, 0, 2, 3, 7)

	p.write(0, 251)
	n.awaitList(0, 3)
	n.awaitList(1, 3)
	p.write(0, 253)
	p.expect(254, 192, 0, 2, 1, 192, 0, 2, 2, 192, 0, 2, 3)
	p.write(0, 2, 192, 0, 2, 3, 8, 9, 0, 0, 0, 0, 0, 1, 2, 3, 192, 0, 2, 2, 192, 0, 2, 3, 'y')
	p.expect(0, 192, 0, 2, 3, 8, 9, 0, 0, 0, 0, 0, 1, 2, 3, 'y')
	p.write(0, 252)
	n.awaitList(0, 2)
}
