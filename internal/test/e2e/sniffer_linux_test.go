package e2e

import (
	"bytes"
	"net"
	"slices"
	"testing"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/rawlink"
)

const ethernetHeader = 14

// listen opens a socket that can queue all that a test sends, so that a busy
// machine loses nothing of it.
func listen(t *testing.T, radio *air.Device) *packet.Conn {
	t.Helper()
	conn, err := radio.Listen(rawlink.DefaultEtherType)
	must.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	raw, err := conn.SyscallConn()
	must.NoError(t, err)
	must.NoError(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 128<<20) }))
	must.NoError(t, err)
	return conn
}

func readFrame(conn *packet.Conn) (f ethernet.Frame, _ error) {
	buf := make([]byte, ethernetHeader+air.MaxMTU)
	n, _, err := conn.ReadFrom(buf)
	if err != nil {
		return f, err
	}
	err = f.UnmarshalBinary(buf[:n])
	return f, err
}

// A capture is the frames that reached a radio, whoever they were meant for.
type capture []ethernet.Frame

// sniff starts a capture, which the returned function ends.
func sniff(t *testing.T, radio *air.Device) func() capture {
	t.Helper()
	conn := listen(t, radio)
	return func() (frames capture) {
		t.Helper()
		stats, err := conn.Stats()
		must.NoError(t, err)
		if stats.Drops > 0 {
			t.Fatalf("the sniffer missed %d of %d frames", stats.Drops, stats.Packets)
		}
		for range stats.Packets {
			f, err := readFrame(conn)
			must.NoError(t, err)
			frames = append(frames, f)
		}
		return frames
	}
}

func (c capture) from(source net.HardwareAddr) capture {
	return slices.DeleteFunc(slices.Clone(c), func(f ethernet.Frame) bool { return !bytes.Equal(f.Source, source) })
}

func (c capture) carries(needle []byte) bool {
	return slices.ContainsFunc(c, func(f ethernet.Frame) bool { return bytes.Contains(f.Payload, needle) })
}
