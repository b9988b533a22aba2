package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"

	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

// A lie changes a message in place, and reports whether the message is now false.
type lie func(kind byte, body []byte) bool

// A liar is a malicious neighbour that speaks the whole protocol. It relays frames between
// its victim and a backend, which is a real daemon that only the liar can hear, and changes
// what the backend says. Its address must lie between theirs, so that both break ties the
// same way.
type liar struct {
	conn                  *packet.Conn
	self, backend, victim net.HardwareAddr
	lie                   lie
	lies                  atomic.Uint64
}

func startLiar(t *testing.T, backend, self, victim *air.Device, lie lie) *liar {
	t.Helper()
	l := &liar{conn: listen(t, self), self: self.MAC(), backend: backend.MAC(), victim: victim.MAC(), lie: lie}
	var relay sync.WaitGroup
	var closing atomic.Bool
	relay.Go(func() {
		err := l.relay()
		if !closing.Load() {
			t.Errorf("the liar stopped: %v", err)
		}
	})
	t.Cleanup(func() {
		closing.Store(true)
		if err := l.conn.Close(); !errors.Is(err, os.ErrClosed) {
			must.NoError(t, err)
		}
		relay.Wait()
	})
	return l
}

func (l *liar) relay() error {
	for {
		f, err := readFrame(l.conn)
		if err != nil {
			return err
		}
		broadcast := bytes.Equal(f.Destination, ethernet.Broadcast)
		if !broadcast && !bytes.Equal(f.Destination, l.self) {
			continue
		}
		messages, err := wire.Parse(f.Payload)
		if err != nil {
			return err
		}
		to, change := l.backend, lie(hideVersions)
		if bytes.Equal(f.Source, l.backend) {
			to, change = l.victim, l.lie
		}
		for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
			lied := change(kind, body)
			if lied {
				l.lies.Add(1)
			}
		}
		// Even a beacon is relayed to one side only. Otherwise its sender would hear its own beacon.
		f.Source, f.Destination = l.self, to
		raw, err := f.MarshalBinary()
		if err == nil {
			_, err = l.conn.WriteTo(raw, &packet.Addr{HardwareAddr: to})
		}
		if err != nil {
			return err
		}
	}
}

// versions calls visit for each record in a message that has records. The stamp is the eight
// bytes of the key serial and the version.
func versions(kind byte, body []byte, visit func(file certs.FileID, stamp []byte)) {
	const recordSize, idSize = 38, len(certs.FileID{})
	header, ok := map[byte]int{wire.Records: 2, wire.Reply: 3}[kind]
	for at := header; ok && at+recordSize <= len(body); at += recordSize {
		visit(certs.FileID(body[at:]), body[at+idSize:][:8])
	}
}

// hideVersions makes the victim seem to hold nothing. The backend then keeps what it has,
// and keeps offering it.
func hideVersions(kind byte, body []byte) bool {
	versions(kind, body, func(_ certs.FileID, stamp []byte) { clear(stamp) })
	return false
}

func claimNewer(kind byte, body []byte) (lied bool) {
	versions(kind, body, func(file certs.FileID, stamp []byte) {
		if file == certs.NewFileID("maps", target) {
			binary.BigEndian.PutUint32(stamp[4:], 1000)
			lied = true
		}
	})
	return lied
}

// onCertificate returns a lie that changes the target's certificate, and leaves the catalogue's as it is.
func onCertificate(change func(*certs.Signed)) lie {
	return func(kind byte, body []byte) bool {
		if kind != wire.Certificate {
			return false
		}
		const start = 2 + 1 // skip the ticket and the empty holdings
		c, err := certs.ParseSigned(body[min(start, len(body)):])
		if err != nil || c.Name != target {
			return false
		}
		change(c)
		copy(body[start:], c.Marshal())
		return true
	}
}

// alterBlocks changes each data block of the honest copy, and leaves the hash tree as it is.
func alterBlocks(kind byte, body []byte) bool {
	if kind != wire.Data && kind != wire.LastData || !bytes.Contains(body, marker(honest)) {
		return false
	}
	copy(body, bytes.ReplaceAll(body, marker(honest), marker(poison)))
	return true
}
