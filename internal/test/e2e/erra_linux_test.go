package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode/erra"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// An erraNet is a group of ERRA nodes in range of each other. Node 0 is the bootstrap.
type erraNet struct {
	*world
	nodes []*testbed.Device
}

// newERRANet starts nodes on the first radios. If the channel has no IP addresses, the nodes
// pick their own.
func newERRANet(t *testing.T, nodes int, cfg air.Config) *erraNet {
	t.Helper()
	n := &erraNet{world: newWorld(t, cfg)}
	must.NoError(t, n.air.AllInRange())
	for i := range nodes {
		d := n.device(i)
		must.NoError(t, d.Set("erra.enabled", true))
		must.NoError(t, d.Set("erra.inbox", n.inbox(i)))
		if cfg.IP {
			must.NoError(t, d.Set("erra.bootstrap", n.air.Device(0).Addr().String()))
		} else if i == 0 {
			must.NoError(t, d.Set("ip.address", "192.168.49.1/24"))
		}
		n.nodes = append(n.nodes, d)
	}
	n.start(n.nodes...)
	n.awaitList(0, nodes)
	return n
}

func (n *erraNet) inbox(i int) string { return filepath.Join(n.dir, fmt.Sprint("inbox", i)) }

func erraDetail(s status.Status) (d erra.Detail) {
	_ = json.Unmarshal(s.Modes["erra"].Detail, &d) // empty until the mode reports
	return d
}

func (n *erraNet) awaitList(i, nodes int) {
	n.t.Helper()
	n.await(n.nodes[i], fmt.Sprint(nodes, " nodes"), func(s status.Status) bool { return len(erraDetail(s).Nodes) == nodes })
}

func (n *erraNet) address(i int) netip.Addr { return erraDetail(n.status(n.nodes[i])).Address }

// send starts `erra send`. It returns a function that waits for the command and checks the
// destination's inbox.
func (n *erraNet) send(from, to, size, index int) func() erra.Receipt {
	n.t.Helper()
	content, path := make([]byte, size), filepath.Join(n.t.TempDir(), "file")
	_, _ = rand.NewChaCha8([32]byte{byte(index)}).Read(content)
	must.NoError(n.t, os.WriteFile(path, content, 0o600))
	var out string
	name := fmt.Sprint(n.address(from), "_", index)
	address := n.address(to)
	done := make(chan error, 1)
	go func() {
		var err error
		out, err = n.nodes[from].Run(n.ctx, "erra", "send", "--json", path, address.String())
		done <- err
	}()
	return func() (r erra.Receipt) {
		n.t.Helper()
		must.NoError(n.t, <-done)
		must.NoError(n.t, json.Unmarshal([]byte(out), &r))
		got, err := os.ReadFile(filepath.Join(n.inbox(to), name))
		must.NoError(n.t, err)
		if r.Name != name || !bytes.Equal(got, content) {
			n.t.Fatalf("%s has %d bytes that are not the %d sent, or the receipt is wrong: %+v", name, len(got), size, r)
		}
		return r
	}
}

// expectRelayLoads runs transfer on a new net, and waits until each relay that it returns
// has carried size bytes. If the machine stalls during a dial, ERRA rightly skips a healthy
// relay. Only after such a stall does a relay that carried too little lead to another
// attempt.
func expectRelayLoads(t *testing.T, cfg air.Config, size uint64, transfer func(*erraNet) (relays []*testbed.Device)) {
	t.Helper()
	for range 3 {
		short := false
		passed := t.Run("attempt", func(t *testing.T) {
			n := newERRANet(t, cfg.Devices, cfg)
			for i := range n.nodes {
				n.awaitList(i, cfg.Devices)
			}
			stalled := watchForStall(t)
			for _, relay := range transfer(n) {
				n.await(relay, "its part of the load", func(s status.Status) bool {
					short = s.Modes["erra"].Counters["bytes_relayed"] < size
					return !short || stalled.Load()
				})
				if short {
					t.Log("the machine stalled, and a relay carried too little")
					return
				}
			}
		})
		if !passed || !short {
			return
		}
	}
	t.Error("a relay carried too little in every attempt")
}

// watchForStall returns a flag that is set once the test has not been scheduled for two seconds.
func watchForStall(t *testing.T) *atomic.Bool {
	stalled := new(atomic.Bool)
	go func() {
		for last := time.Now(); !stalled.Load(); {
			slept := wake.Sleep(t.Context(), 100*time.Millisecond)
			if !slept {
				return
			}
			now := time.Now()
			stalled.Store(now.Sub(last) > 2*time.Second)
			last = now
		}
	}()
	return stalled
}

// unreadPortion matches a line of ss with 40,000 bytes and a header in the receive queue.
var unreadPortion = regexp.MustCompile(`(?m)^\S+ +400\d\d `)

func TestERRASurvivesARelayThatIsKilled(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{6, 12} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			expectRelayLoads(t, air.Config{Devices: nodes, Rate: rate, IP: true}, 1_300_000, func(n *erraNet) []*testbed.Device {
				const source, destination, victim = 1, 2, 3
				// No portion gets past the victim while it is stopped, so it is sure to die
				// in mid-transfer.
				must.NoError(n.t, n.nodes[victim].Signal(syscall.SIGSTOP))
				wait := n.send(source, destination, 1_300_000, 1)
				n.await(n.nodes[source], "a portion that the victim has not read", func(status.Status) bool {
					return unreadPortion.MatchString(n.shell(n.nodes[victim], "ss -Htn"))
				})
				n.nodes[victim].Kill()
				r := wait()
				if r.Portion != 40_000 || r.Portions != 33 || r.Relays != nodes-2 {
					n.t.Errorf("got %+v", r)
				}
				n.awaitList(0, nodes-1)
				return n.nodes[victim+1:]
			})
		})
	}
}

// The relay dies with portions that it has accepted, so only the source can send them again.
func TestERRAResendsWhatARelayTookWithIt(t *testing.T) {
	t.Parallel()
	n := newERRANet(t, 3, air.Config{Devices: 3, Rate: rate, IP: true})
	const source, destination, victim = 0, 1, 2
	n.awaitList(victim, 3)
	must.NoError(t, n.air.InRange(air.Pair{source, victim}, air.Pair{source, destination}))
	wait := n.send(source, destination, 1_300_000, 1)
	n.await(n.nodes[source], "a portion to leave", func(s status.Status) bool { return s.Modes["erra"].Counters["portions_sent"] > 0 })
	n.nodes[victim].Kill()
	r := wait()
	if r.Resent == 0 {
		t.Errorf("got %+v", r)
	}
}

func TestERRACarries100MBOverSixNodes(t *testing.T) {
	expectRelayLoads(t, air.Config{Devices: 6, Rate: air.Unshaped, IP: true}, 100e6, func(n *erraNet) []*testbed.Device {
		r := n.send(5, 3, 100e6, 1)()
		if r.Portion != 400_000 || r.Relays != 4 {
			n.t.Errorf("got %+v", r)
		}
		return n.nodes[:1]
	})
}

func TestERRANodesPickAddressesRejoinAndLeave(t *testing.T) {
	t.Parallel()
	n := newERRANet(t, 3, air.Config{Devices: 3, Rate: rate})
	n.awaitList(1, 3)
	n.nodes[0].Kill()
	n.send(1, 2, 0, 1)() // uses the last list of nodes, and skips the bootstrap
	n.start(n.nodes[0])
	n.awaitList(0, 3)
	n.send(1, 2, 100_000, 2)()
	n.stop(n.nodes[2])
	n.awaitList(0, 2)
	out, err := n.nodes[0].Run(n.ctx, "erra", "nodes")
	if want := fmt.Sprintf("192.168.49.1 (bootstrap) (this device)\n%s\n", n.address(1)); err != nil || out != want {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
	_, err = n.nodes[0].Run(n.ctx, "erra", "send", n.nodes[0].ConfigFile(), "192.168.49.1")
	if err == nil || !strings.Contains(err.Error(), "is this device") {
		t.Errorf("to itself: %v", err)
	}
}
