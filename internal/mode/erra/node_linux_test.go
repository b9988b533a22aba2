package erra

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
)

// A loopback is a network of nodes at 127.0.0.x. The bootstrap is at .9, and it is the node that
// sends files.
type loopback struct {
	t         *testing.T
	ctx       context.Context
	port      uint16
	bootstrap *node
	fakeNode  net.Listener // listens at .1, which also reserves the port for this test
}

func newLoopback(t *testing.T) *loopback {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	// The port is below the kernel's range of ephemeral ports, so no outgoing connection can be
	// using it.
	listen := func() (net.Listener, error) {
		return net.Listen("tcp4", fmt.Sprint("127.0.0.1:", 20_000+rand.IntN(10_000)))
	}
	fakeNode, err := listen()
	for tries := 0; err != nil && tries < 10; tries++ {
		fakeNode, err = listen()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = fakeNode.Close() })
	l := &loopback{t: t, ctx: ctx, port: netip.MustParseAddrPort(fakeNode.Addr().String()).Port(), fakeNode: fakeNode}
	l.bootstrap = l.start(9, 1e7)
	return l
}

func (l *loopback) start(last byte, quota uint64) *node {
	m := New(Config{Port: l.port, Bootstrap: host(9), Inbox: l.t.TempDir(), Quota: quota})
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := m.Serve(l.ctx, mode.Link{Prefix: netip.PrefixFrom(host(last), 8)}); err != nil {
			l.t.Error(err)
		}
	})
	l.t.Cleanup(serving.Wait)
	for n := m.node.Load(); wake.Sleep(l.ctx, time.Millisecond); n = m.node.Load() {
		if n != nil && n.nodeList.joined() {
			return n
		}
	}
	l.t.Fatal("it has not joined")
	return nil
}

// joinFakeNode adds the fake node to the node list, and passes each data packet that it receives to
// onPacket.
func (l *loopback) joinFakeNode(onPacket func(header, []byte)) {
	l.bootstrap.nodeList.add(host(1))
	limiter := mode.ConnectionLimiter{MaxTotal: 100, MaxPerAddress: 100, Counters: new(mode.Counters)}
	go limiter.Accept(l.ctx, l.fakeNode, func(_ context.Context, conn net.Conn, _ netip.Addr) { //nolint:errcheck // it ends with the test
		packet, _ := io.ReadAll(conn)
		if len(packet) >= headerSize && packet[0] < controlConnect {
			if h, err := readHeader(packet[0], strings.NewReader(string(packet[1:]))); err == nil && h.kind() == 0 {
				onPacket(h, packet[headerSize+4*len(h.route):])
			}
		}
	})
}

func (l *loopback) send(to byte, content string, portion int64) (Receipt, error) {
	return l.bootstrap.send(l.ctx, host(to), strings.NewReader(content), offer{length: int64(len(content)), portion: portion}, func(_, _ uint64) {})
}

func (l *loopback) expectSendError(to byte, content string, portion int64, want string) {
	l.t.Helper()
	if _, err := l.send(to, content, portion); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "\n") {
		l.t.Errorf("got %v, want %q and a hint", err, want)
	}
}

func TestTheCounterWraps(t *testing.T) {
	l := newLoopback(t)
	to := l.start(2, 1e6)
	var want []string
	for i, counter := range []uint32{0, 255, 256, 511} {
		l.bootstrap.fileCounter.Store(counter)
		want = append(want, strings.Repeat(string(rune('a'+i)), 10))
		if _, err := l.send(2, want[i], 3); err != nil {
			t.Fatal(err)
		}
	}
	expectFiles(t, to.cfg.Inbox, want...)
}

func TestTheSourceIsToldWhyASendFails(t *testing.T) {
	l := newLoopback(t)
	l.start(2, 5)
	l.expectSendError(2, "too long", 0, "refused the file: its inbox would exceed erra.quota")
	l.expectSendError(2, strings.Repeat("x", 257), 1, "Choose from 2 to 4000000")
	l.expectSendError(3, "", 0, "not in the node list")
}

func TestADestinationThatIsGone(t *testing.T) {
	l := newLoopback(t)
	l.bootstrap.nodeList.add(host(3))
	l.expectSendError(3, "x", 0, "127.0.0.3 cannot be reached")
}

func TestADestinationWithoutExtensions(t *testing.T) {
	l := newLoopback(t)
	portions := make(chan string, 100)
	l.joinFakeNode(func(_ header, payload []byte) { portions <- string(payload) })
	l.expectSendError(1, "abcdefg", 1, "sent, but not confirmed")
	if len(portions) != 7 {
		t.Errorf("it got %d portions", len(portions))
	}
}

func TestARelayThatAltersPortionsIsDetected(t *testing.T) {
	l := newLoopback(t)
	to := l.start(2, 1e6)
	l.joinFakeNode(func(h header, payload []byte) {
		h.route, payload[0] = nil, '!'
		_ = l.bootstrap.sendPacket(l.ctx, host(2), h.bytes(), payload) // if this fails, the source sends the portion again
	})
	l.expectSendError(2, "abcd", 2, "damaged, 2 times")
	expectFiles(t, to.cfg.Inbox)
}

func TestAFullRelayIsSkippedButStaysListed(t *testing.T) {
	l := newLoopback(t)
	to, relay := l.start(2, 1e6), l.start(3, 1e6)
	acquired := relay.memory.TryAcquire(maxMemory)
	if !acquired {
		t.Fatal("an idle relay holds memory")
	}
	content := strings.Repeat("x", 4*initialBufferSize)
	if _, err := l.send(2, content, 2*initialBufferSize); err != nil {
		t.Fatal(err)
	}
	expectFiles(t, to.cfg.Inbox, content)
	if counts := l.bootstrap.counters.Snapshot(); counts["skipped_not_taken"] < 2 || counts["skipped_unreachable"] > 0 {
		t.Errorf("got %v", counts)
	}
}

// Unless joinFakeNode is called, the fake node acts like a node that hangs: the kernel accepts its
// connections, but nothing reads them.
func TestARelayThatHangsIsSkippedAndUnlisted(t *testing.T) {
	l := newLoopback(t)
	to := l.start(2, 1e6)
	l.start(3, 1e6)
	l.bootstrap.nodeList.add(host(1))
	if _, err := l.send(2, "abcdefgh", 2); err != nil {
		t.Fatal(err)
	}
	expectFiles(t, to.cfg.Inbox, "abcdefgh")
	if !l.bootstrap.nodeList.waitUntil(l.ctx, time.Hour, func() bool { return !l.bootstrap.nodeList.isListed(host(1)) }) {
		t.Error("it is still listed")
	}
}

func TestADestinationThatHangs(t *testing.T) {
	l := newLoopback(t)
	l.bootstrap.nodeList.add(host(1))
	l.expectSendError(1, "x", 0, "127.0.0.1 cannot be reached")
}

func TestASourceThatHangsTiesUpNoConnections(t *testing.T) {
	l := newLoopback(t)
	content := strings.Repeat("ab", 2*maxConnections)
	source := newNode(l.ctx, l.bootstrap.Mode, mode.Link{Prefix: netip.PrefixFrom(host(1), 8)}, nil)
	err := source.sendPacket(l.ctx, host(9), offerOf(1, content).bytes(), nil)
	for number := 0; err == nil && number < len(content)/2; number++ {
		err = source.sendPacket(l.ctx, host(9), header{host(1), 0, uint8(number), uint64(len(content)), nil}.bytes(), []byte("ab"))
		for err == nil && l.bootstrap.counters.Snapshot()["portions_received"] <= uint64(number) {
			wake.Sleep(l.ctx, time.Millisecond)
			err = l.ctx.Err()
		}
	}
	if err != nil {
		t.Errorf("%v, with %v", err, l.bootstrap.counters.Snapshot())
	}
}

func TestANodeRefusesARouteThroughItselfAndAForeignList(t *testing.T) {
	l := newLoopback(t)
	a, b := l.start(2, 1e6), l.start(3, 1e6)
	err := b.sendPacket(l.ctx, host(2), header{host(3), 0, 0, 1, []netip.Addr{host(9), host(2)}}.bytes(), []byte{1})
	if err == nil || errors.Is(err, errUnreachable) {
		t.Errorf("got %v, want a reset", err)
	}
	a.handleControl(l.ctx, controlPacket{value: controlList, addresses: []netip.Addr{host(77)}}, host(3))
	if a.nodeList.isListed(host(77)) {
		t.Error("a list was taken from another than the bootstrap")
	}
}
