package rawlink

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/ethernet"
	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
)

func TestFramesArriveWholeAndInOrder(t *testing.T) {
	for mtu, want := range map[int]int{1500: 1500, 2304: 2304, 9000: 2304} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			near, far := pair(t, mtu)
			if near.MTU() != want {
				t.Fatalf("MTU is %d, want %d", near.MTU(), want)
			}
			for _, to := range []Addr{far.Addr(), Broadcast} {
				must.NoError(t, near.Write(numbered(to, 3*batchSize+1, want)))
				expect(t, far, numbered(near.Addr(), 3*batchSize+1, want)...)
			}
			// If near had received its own broadcasts, they would be read first.
			must.NoError(t, far.Write(numbered(near.Addr(), 1, 50)))
			expect(t, near, numbered(far.Addr(), 1, 50)...)
			expectDrops(t, near, map[string]uint64{})
		})
	}
}

func TestShortFramesArePaddedEthernet(t *testing.T) {
	near, far := pair(t, MinFrame)
	wire := tap(t, "far")
	from, to := near.Addr(), far.Addr()
	for _, payload := range [][]byte{nil, []byte("hi"), slices.Repeat([]byte{1}, 46), slices.Repeat([]byte{1}, 47)} {
		must.NoError(t, near.Write([]Frame{{Peer: to, Payload: payload}}))
		got := make([]byte, 100)
		n, _, err := wire.ReadFrom(got)
		must.NoError(t, err)
		want, err := (&ethernet.Frame{Source: from[:], Destination: to[:], EtherType: 0x88B5, Payload: payload}).MarshalBinary()
		must.NoError(t, err)
		if diff := cmp.Diff(want, got[:n]); diff != "" {
			t.Errorf("on the wire (-want +got):\n%s", diff)
		}
	}
}

func TestReadKeepsOnlyFramesForUs(t *testing.T) {
	_, far := pair(t, 9000)
	wire := tap(t, "near")
	peer, other, group := Addr{2, 0, 0, 0, 0, 1}, Addr{2, 0, 0, 0, 0, 2}, Addr{3, 0, 0, 0, 0, 1}
	good := numbered(peer, 1, MaxFrame)[0]

	inject(t, wire, peer, other, DefaultEtherType, nil)
	inject(t, wire, peer, group, DefaultEtherType, nil)
	inject(t, wire, peer, far.Addr(), DefaultEtherType+1, nil)
	inject(t, wire, far.Addr(), Broadcast, DefaultEtherType, nil)
	inject(t, wire, group, far.Addr(), DefaultEtherType, nil)
	inject(t, wire, Broadcast, Broadcast, DefaultEtherType, nil)
	inject(t, wire, peer, far.Addr(), DefaultEtherType, make([]byte, MaxFrame+1))
	inject(t, wire, peer, far.Addr(), DefaultEtherType, make([]byte, 9000))
	inject(t, wire, peer, far.Addr(), DefaultEtherType, good.Payload)

	expect(t, far, good)
	expectDrops(t, far, map[string]uint64{"rx_bad_source": 3, "rx_oversize": 2})
}

func TestOversizeFrameDoesNotDropItsBatch(t *testing.T) {
	near, far := pair(t, 9000)
	to := far.Addr()
	sh(t, "ip link set near mtu 1600")
	must.NoError(t, near.Write(slices.Concat(
		numbered(to, 2, 60), numbered(to, 1, MaxFrame+1), numbered(to, 1, 70), numbered(to, 1, 2000), numbered(to, 1, 80))))
	from := near.Addr()
	expect(t, far, slices.Concat(numbered(from, 2, 60), numbered(from, 1, 70), numbered(from, 1, 80))...)
	expectDrops(t, near, map[string]uint64{"tx_oversize": 2})
}

func TestReceiveBufferHoldsABurstAndCountsTheRest(t *testing.T) {
	near, far := pair(t, MaxFrame)
	const sent = 3000
	for batch := range slices.Chunk(numbered(far.Addr(), sent, MaxFrame), batchSize) {
		must.NoError(t, near.Write(batch))
	}
	lost := far.Drops()["rx_overflow"]
	held := sent - int(lost)
	t.Logf("the buffer held %d full frames", held)
	if lost == 0 || held < 800 {
		t.Fatalf("the buffer held %d of %d frames, want about 4 MB", held, sent)
	}
	expect(t, far, numbered(near.Addr(), held, MaxFrame)...)
	must.NoError(t, far.Close())
	expectDrops(t, far, map[string]uint64{"rx_overflow": lost})
}

func TestReadAndWriteDoNotAllocate(t *testing.T) {
	near, far := pair(t, MaxFrame)
	frames := append(numbered(far.Addr(), batchSize, MaxFrame), Frame{Peer: Broadcast})
	if n := testing.AllocsPerRun(100, func() { exchange(t, near, far, frames) }); n != 0 {
		t.Errorf("a batch costs %v allocations", n)
	}
}

func exchange(t testing.TB, near, far *Link, frames []Frame) {
	if err := near.Write(frames); err != nil {
		t.Fatal(err)
	}
	for left := len(frames); left > 0; {
		got, err := far.Read()
		if err != nil {
			t.Fatal(err)
		}
		left -= len(got)
	}
}

func BenchmarkExchange(b *testing.B) {
	for _, batch := range []int{1, batchSize} {
		b.Run(fmt.Sprintf("batch=%d", batch), func(b *testing.B) {
			near, far := pair(b, MaxFrame)
			frames := numbered(far.Addr(), batch, MaxFrame)
			b.SetBytes(int64(batch * MaxFrame))
			b.ReportAllocs()
			for b.Loop() {
				exchange(b, near, far, frames)
			}
		})
	}
}

func TestOpenNamesTheNextStep(t *testing.T) {
	veth(t, MinFrame)
	refused := func(name string, etherType uint16, want string) error {
		t.Helper()
		_, err := Open(name, etherType)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Open(%q) gave %v, want %q in it", name, err, want)
		}
		return err
	}
	if err := refused("wlan9", DefaultEtherType, `"near"`); !errors.Is(err, ErrGone) {
		t.Errorf("%v is not ErrGone", err)
	}
	_ = refused("lo", DefaultEtherType, "no Ethernet address")
	_ = refused("near", 1500, "use 0x0600 or higher")
	sh(t, "ip link set far mtu 1499")
	_ = refused("far", DefaultEtherType, "raise it to 1500")
	dropCapability(t, unix.CAP_NET_RAW)
	_ = refused("near", DefaultEtherType, "CAP_NET_RAW")
}

func TestOpenNeedsOnlyNetRaw(t *testing.T) {
	veth(t, MinFrame)
	dropCapability(t, unix.CAP_NET_ADMIN)
	near, far := open(t, "near"), open(t, "far")
	must.NoError(t, near.Write(numbered(far.Addr(), 1, 50)))
	expect(t, far, numbered(near.Addr(), 1, 50)...)
}

// dropCapability drops a capability from the current thread, which veth has locked to the
// test's goroutine.
func dropCapability(t *testing.T, capability int) {
	t.Helper()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	must.NoError(t, unix.Capget(&header, &sets[0]))
	sets[0].Effective &^= 1 << capability
	must.NoError(t, unix.Capset(&header, &sets[0]))
}

func TestCloseUnblocksRead(t *testing.T) {
	near, _ := pair(t, MinFrame)
	read := startRead(near)
	sh(t, "ip link show near") // This gives Read time to block.
	must.NoError(t, near.Close())
	if err := <-read; !errors.Is(err, net.ErrClosed) {
		t.Errorf("Read gave %v", err)
	}
	if err := near.Write(numbered(Broadcast, 1, 50)); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Write gave %v", err)
	}
}

// startRead calls Read once in the background, and returns a channel for its error.
func startRead(l *Link) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := l.Read()
		done <- err
	}()
	return done
}
