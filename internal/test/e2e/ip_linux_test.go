package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// set changes a device's configuration. The arguments alternate between keys and values.
func (w *world) set(d *testbed.Device, pairs ...any) *testbed.Device {
	w.t.Helper()
	for ; len(pairs) > 0; pairs = pairs[2:] {
		must.NoError(w.t, d.Set(pairs[0].(string), pairs[1]))
	}
	return d
}

func addressIn(s status.Status) netip.Addr {
	prefix, _ := netip.ParsePrefix(s.Modes["ip"].Addresses[air.Interface])
	return prefix.Addr()
}

func (w *world) awaitAddress(d *testbed.Device) netip.Addr {
	w.t.Helper()
	return addressIn(w.await(d, "an address", func(s status.Status) bool { return addressIn(s).IsValid() }))
}

// shell runs a script in a device's namespace.
func (w *world) shell(d *testbed.Device, script string) (out string) {
	w.t.Helper()
	must.NoError(w.t, d.Radio.Do(func() error {
		b, err := exec.CommandContext(w.ctx, "sh", "-ec", script).CombinedOutput()
		out = string(b)
		if err != nil {
			return fmt.Errorf("%s: %w\n%s", script, err, b)
		}
		return nil
	}))
	return out
}

const showIPState = "ip -4 -o address show dev wlan0; ip -4 route; ss -Hantu"

func TestModesThatAreOffOpenNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 1, Rate: rate})
	d := w.device(0)
	w.start(d)
	s := w.await(d, "a second of beacons", func(s status.Status) bool { return s.Counters.FramesSent > 10 })
	if left := w.shell(d, showIPState); left != "" || len(s.Modes) > 0 {
		t.Errorf("%v\n%s", s.Modes, left)
	}
	if _, err := d.Run(w.ctx, "cal", "list"); err == nil || !strings.Contains(err.Error(), "[cal] is off") {
		t.Errorf("cal list: %v", err)
	}
}

func TestAddressIsKeptDefendedAndTakenAway(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	picker := w.set(w.device(0), "tcp.enabled", true)
	w.start(picker)
	first := w.awaitAddress(picker)
	w.await(picker, "the mode", func(s status.Status) bool { return s.Modes["tcp"].State == status.ModeRunning })
	expectMatch(t, w.shell(picker, showIPState), `inet 192\.168\.49\.\d+/24 .* broadside\b`, `^192\.168\.49\.0/24 dev wlan0 .* mtu 1500`)

	w.shell(picker, "ip link set wlan0 down; ip link set wlan0 up")
	w.await(picker, "its route again", func(status.Status) bool { return w.shell(picker, "ip route") != "" })

	// Two more devices, still out of range, are configured with the same address.
	a, b := w.set(w.device(1), "tcp.enabled", true, "ip.address", first.String()), w.set(w.device(2), "tcp.enabled", true, "ip.address", first.String()+"/24")
	w.start(a, b)
	must.NoError(t, w.air.InRange(air.Pair{0, 1}))
	second := addressIn(w.await(picker, "another address", func(s status.Status) bool { return addressIn(s).IsValid() && addressIn(s) != first }))
	w.await(picker, "the mode to follow", func(status.Status) bool {
		return strings.Contains(w.shell(picker, "ss -Hltn"), second.String()+"%wlan0:7252")
	})
	if now := w.shell(picker, "ip -4 -o address show dev wlan0"); strings.Contains(now, first.String()+"/") || w.awaitAddress(a) != first {
		t.Errorf("the one that picks has %s", now)
	}
	must.NoError(t, w.air.InRange(air.Pair{1, 2}))
	w.await(a, "a warning", func(s status.Status) bool { return len(s.Health) == 1 && s.Health[0].Code == "address_conflict" })

	picker.Kill()
	w.start(picker)
	w.awaitAddress(picker)
	w.stop(picker, a, b)
	if w.shell(picker, "ip -4 -o address show dev wlan0; ip -4 route") != "" {
		t.Error("an address or a route is left")
	}
}

func TestModeListensOnlyWhereItIsTold(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 1, Rate: rate})
	d := w.set(w.device(0), "tcp.enabled", true)
	w.shell(d, "ip link add eth0 type veth peer name far; ip address add 198.51.100.1/24 dev eth0; ip link set eth0 up")
	for _, c := range []struct{ in, on, never string }{{"radio", "%wlan0:7252", "%eth0"}, {"eth0", "%eth0:7252", "%wlan0"}} {
		w.start(w.set(d, "tcp.interfaces", []string{c.in}))
		var sockets string
		w.await(d, "its sockets", func(status.Status) bool {
			sockets = w.shell(d, "ss -Hantu")
			return strings.Count(sockets, c.on) == 2
		})
		if strings.Count(sockets, "\n") != 2 || strings.Contains(sockets, c.never) || c.in == "eth0" && w.shell(d, "ip -4 -o address show dev wlan0") != "" {
			t.Errorf("on %s:\n%s", c.in, sockets)
		}
		w.stop(d)
	}
}

func TestFaultInAModeLeavesRawSyncAlone(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	sender, receiver := w.device(0), w.set(w.device(1), "cal.enabled", true, "cal.credential", "missing.key", "tcp.enabled", true, "tcp.interfaces", []string{"gone0"})
	content := files{"map": generate("map", 300_000)}
	w.publish(w.maps, content)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	w.start(sender, receiver)
	must.NoError(t, w.air.AllInRange())
	w.awaitFiles(receiver, content.sums("maps"))
	w.await(receiver, "the fault", func(s status.Status) bool {
		return s.Modes["cal"].State == status.ModeFailed && strings.Contains(fmt.Sprint(s.Health), "missing.key")
	})
	out, err := receiver.Run(w.ctx, "status")
	must.NoError(t, err)
	expectMatch(t, out, `^Mode: +\[tcp\] waiting for an address`, `^Warning: +\[cal\] is not working: open .*missing.key: no such file`, "broadside cal issue")
	w.stop(sender, receiver)
}

func TestModesLeaveAConfiguredReserveToTheStore(t *testing.T) {
	t.Parallel()
	n := newERRANet(t, 2, air.Config{Devices: 2, Rate: rate, IP: true})
	van, depot := n.nodes[0], n.nodes[1]
	n.stop(van, depot)
	n.set(van, "cal.enabled", true, "cal.dir", "cal", "cal.credential", n.credential("ca", "producer", "van"))
	n.set(depot, "cal.enabled", true, "cal.dir", "cal", "cal.role", "consumer", "cal.credential", n.credential("ca", "consumer", "north"), "store.reserve", "1000000 GB")
	n.start(van, depot)
	n.awaitList(0, 2)
	n.expectCommandFails(van, "its disk is too full", "erra", "send", van.ConfigFile(), depot.Radio.Addr().String())
	n.run(van, "cal", "put", "--wait", "0", van.ConfigFile())
	n.await(van, "a refusal", func(s status.Status) bool { return strings.Contains(fmt.Sprint(s.Health), "there is no room for it") })
}
