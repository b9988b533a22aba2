package rawlink

import (
	"fmt"
	"maps"
	"net"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// veth moves the test's goroutine into a new network namespace, with a veth pair whose
// ends are "near" and "far". The thread and the namespace end with the goroutine, so each
// subtest must call veth itself.
func veth(t testing.TB, mtu int) {
	t.Helper()
	need.Root(t)
	need.Tools(t, "ip")
	runtime.LockOSThread()
	must.NoError(t, unix.Unshare(unix.CLONE_NEWNET))
	sh(t, fmt.Sprintf("ip link add name near mtu %d type veth peer name far mtu %[1]d", mtu))
	for _, end := range []string{"near", "far"} {
		sh(t, "ip link set "+end+" addrgenmode none")
		sh(t, "ip link set "+end+" up")
	}
	awaitLinkUp(t)
}

// awaitLinkUp waits until both ends can pass frames, which is a little after the carrier
// comes on.
func awaitLinkUp(t testing.TB) {
	t.Helper()
	for start := time.Now(); strings.Count(sh(t, "ip link show type veth"), "state UP") < 2; {
		if time.Since(start) > 10*time.Second {
			t.Fatal("the veth pair did not come up")
		}
	}
}

func pair(t testing.TB, mtu int) (near, far *Link) {
	t.Helper()
	veth(t, mtu)
	return open(t, "near"), open(t, "far")
}

// open opens a link, and closes it after a minute so that a Read that hangs fails.
func open(t testing.TB, name string) *Link {
	t.Helper()
	l, err := Open(name, DefaultEtherType)
	must.NoError(t, err)
	watchdog := time.AfterFunc(time.Minute, func() { _ = l.Close() })
	t.Cleanup(func() {
		watchdog.Stop()
		must.NoError(t, l.Close())
	})
	return l
}

func sh(t testing.TB, command string) string {
	t.Helper()
	args := strings.Fields(command)
	out, err := exec.CommandContext(t.Context(), args[0], args[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, out)
	}
	return string(out)
}

// tap opens an interface for whole Ethernet frames, without package rawlink.
func tap(t testing.TB, name string) *packet.Conn {
	t.Helper()
	ifi, err := net.InterfaceByName(name)
	must.NoError(t, err)
	conn, err := packet.Listen(ifi, packet.Raw, DefaultEtherType, nil)
	must.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

func inject(t testing.TB, conn *packet.Conn, from, to Addr, etherType ethernet.EtherType, payload []byte) {
	t.Helper()
	b, err := (&ethernet.Frame{Source: from[:], Destination: to[:], EtherType: etherType, Payload: payload}).MarshalBinary()
	must.NoError(t, err)
	_, err = conn.WriteTo(b, &packet.Addr{HardwareAddr: to[:]})
	must.NoError(t, err)
}

// numbered returns n frames that all differ.
func numbered(peer Addr, n, size int) []Frame {
	frames := make([]Frame, n)
	for i := range frames {
		frames[i] = Frame{Peer: peer, Payload: fmt.Appendf(nil, "%0*d", size, i)}
	}
	return frames
}

// expect reads as many frames as it wants and compares them.
func expect(t testing.TB, l *Link, want ...Frame) {
	t.Helper()
	for len(want) > 0 {
		got, err := l.Read()
		must.NoError(t, err)
		if len(got) > len(want) {
			t.Fatalf("read %d frames, want at most %d", len(got), len(want))
		}
		for i, g := range got {
			if w := want[i]; g.Peer != w.Peer || string(g.Payload) != string(w.Payload) {
				t.Fatalf("read %q from %s, want %q from %s", g.Payload, g.Peer, w.Payload, w.Peer)
			}
		}
		want = want[len(got):]
	}
}

func expectDrops(t testing.TB, l *Link, want map[string]uint64) {
	t.Helper()
	got := l.Drops()
	maps.DeleteFunc(got, func(_ string, n uint64) bool { return n == 0 })
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("drops (-want +got):\n%s", diff)
	}
}
