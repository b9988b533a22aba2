package rawlink

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// throttle lets "near" send about one frame, and then queues up to limit bytes.
func throttle(t *testing.T, limit int) {
	t.Helper()
	need.Tools(t, "tc")
	sh(t, fmt.Sprintf("tc qdisc add dev near root tbf rate 1kbit burst 2400 limit %d", limit))
}

// queueStats returns how many frames "near" has sent, and how many wait.
func queueStats(t *testing.T) (sent, waiting int) {
	t.Helper()
	stats := sh(t, "tc -s qdisc show dev near")
	var size string
	_, after, _ := strings.Cut(stats, " bytes ")
	_, err := fmt.Sscanf(after, "%d pkt", &sent)
	must.NoError(t, err)
	_, after, _ = strings.Cut(stats, "backlog ")
	_, err = fmt.Sscanf(after, "%s %dp", &size, &waiting)
	must.NoError(t, err)
	return sent, waiting
}

func TestWriteQueuesLittleAndGivesUp(t *testing.T) {
	for _, mtu := range []int{MinFrame, MaxFrame} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			near, far := pair(t, mtu)
			throttle(t, 1<<20)
			must.NoError(t, near.Write(numbered(far.Addr(), 100, mtu)))
			sent, waiting := queueStats(t)
			t.Logf("the kernel holds %d frames", waiting)
			if waiting < 12 || waiting > 28 {
				t.Errorf("the kernel holds %d frames, want about %d", waiting, queuedFrames)
			}
			expectDrops(t, near, map[string]uint64{"tx_timeout": uint64(100 - sent - waiting)})

			sh(t, "tc qdisc del dev near root")
			must.NoError(t, near.Write(numbered(far.Addr(), 1, 50)))
			expect(t, far, append(numbered(near.Addr(), sent, mtu), numbered(near.Addr(), 1, 50)...)...)
		})
	}
}

func TestWriteWaitsForASlowLink(t *testing.T) {
	near, far := pair(t, MaxFrame)
	need.Tools(t, "tc")
	sh(t, "tc qdisc add dev near root tbf rate 54mbit burst 5000 limit 1000000")
	must.NoError(t, near.Write(numbered(far.Addr(), 3*queuedFrames, MaxFrame)))
	expectDrops(t, near, map[string]uint64{})
	for left := 3 * queuedFrames; left > 0; {
		frames, err := far.Read()
		must.NoError(t, err)
		left -= len(frames)
	}
}

func TestFullQueueDropsAndCounts(t *testing.T) {
	near, far := pair(t, MaxFrame)
	throttle(t, 10000)
	must.NoError(t, near.Write(numbered(far.Addr(), 50, MaxFrame)))
	sent, waiting := queueStats(t)
	expectDrops(t, near, map[string]uint64{"tx_queue_full": uint64(50 - sent - waiting)})
}

func TestCloseUnblocksWrite(t *testing.T) {
	near, far := pair(t, MaxFrame)
	throttle(t, 1<<20)
	frames := numbered(far.Addr(), 100, MaxFrame)
	closed := make(chan error)
	go func() {
		_, err := far.Read()
		closed <- errors.Join(err, near.Close())
	}()
	if err := near.Write(frames); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Write gave %v", err)
	}
	must.NoError(t, <-closed)
}

func TestLinkSurvivesAnOutage(t *testing.T) {
	near, far := pair(t, MinFrame)
	read := startRead(near)
	sh(t, "ip link set near down")
	must.NoError(t, near.Write(numbered(far.Addr(), 5, 50)))
	expectDrops(t, near, map[string]uint64{"tx_link_down": 5})

	sh(t, "ip link set near up")
	awaitLinkUp(t)
	must.NoError(t, far.Write(numbered(near.Addr(), 1, 50)))
	must.NoError(t, <-read)
}

func TestPastOutageLosesNoFrame(t *testing.T) {
	near, far := pair(t, MinFrame)
	sh(t, "ip link set near down")
	sh(t, "ip link set near up")
	awaitLinkUp(t)
	must.NoError(t, near.Write(numbered(far.Addr(), 2, 50)))
	expect(t, far, numbered(near.Addr(), 2, 50)...)
}

func TestRemovalIsErrGone(t *testing.T) {
	for _, before := range []string{"up", "down"} {
		t.Run(before, func(t *testing.T) {
			near, _ := pair(t, MinFrame)
			read := startRead(near)
			sh(t, "ip link set near "+before)
			sh(t, "ip link del near")
			if err := <-read; !errors.Is(err, ErrGone) {
				t.Errorf("Read gave %v", err)
			}
			if err := near.Write(numbered(Broadcast, 1, 50)); !errors.Is(err, ErrGone) {
				t.Errorf("Write gave %v", err)
			}
		})
	}
}
