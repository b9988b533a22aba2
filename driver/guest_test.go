//go:build guest

// These tests change whatever radios they find, so they are built only for the
// virtual machine that TestOnMac80211 boots.

package driver

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
	"broadside/rawlink"
)

func sh(t *testing.T, script string) string {
	t.Helper()
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// observe describes a card without using this package.
func observe(t *testing.T, name string) string {
	t.Helper()
	return sh(t, "n="+name+`; iw $n info | grep -E 'addr|type|ssid'; iw $n link; iw $n get power_save
		echo mtu $(cat /sys/class/net/$n/mtu) flags $(cat /sys/class/net/$n/flags)
		cat /sys/class/net/$n/phy80211/rfkill*/soft /proc/sys/net/ipv6/conf/$n/disable_ipv6 /proc/sys/net/ipv6/conf/$n/addr_gen_mode`)
}

func expectIn(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func mustJoin(t *testing.T, name string, channel int) *Card {
	t.Helper()
	return mustJoinAs(t, Config{Interface: name, Channel: channel})
}

func mustJoinAs(t *testing.T, cfg Config) *Card {
	t.Helper()
	start, name := time.Now(), cfg.Interface
	cfg.Country = "GB"
	cfg.BroadcastRate = 12
	cfg.Address = net.HardwareAddr{6, 0, 0, 0, 0, name[len(name)-1]}
	card, err := Join(t.Context(), cfg)
	must.NoError(t, err)
	t.Logf("%s joined in %v: %+v", name, time.Since(start), card.State())
	t.Cleanup(func() { must.NoError(t, card.Close()) })
	return card
}

func TestGuestJoinsAndRestores(t *testing.T) {
	for name, arrange := range map[string]string{
		"down":      "ip link set wlan0 down",
		"up":        "ip link set wlan0 mtu 1400 up; iw wlan0 set power_save on",
		"sandboxed": "mount -o bind /proc/sys /proc/sys; mount -o remount,bind,ro /proc/sys",
	} {
		t.Run(name, func(t *testing.T) {
			sh(t, arrange)
			defer sh(t, "umount /proc/sys || true")
			found := observe(t, "wlan0")
			card := mustJoin(t, "wlan0", 13)
			expectIn(t, observe(t, "wlan0")+sh(t, "iw wlan0 info; iw reg get"), "type IBSS", "ssid broadside",
				"Joined IBSS 02:42:53:49:44:45", "channel 13 (2472 MHz)", "Power save: off", "mtu 2304", "country GB", "addr 06:00:00:00:00:30")
			if ipv6 := sh(t, "cat /proc/net/if_inet6"); strings.Contains(ipv6, "wlan0") {
				t.Errorf("the card has an IPv6 address:\n%s", ipv6)
			}
			if s := card.State(); s.Channel != 13 || s.MTU != 2304 || s.Country != "GB" || !s.HT || s.Driver != "mac80211_hwsim" || len(s.Warnings) > 0 {
				t.Errorf("the state is %+v", s)
			}
			must.NoError(t, card.Close())
			if now := observe(t, "wlan0"); now != found {
				t.Errorf("the card was found as\n%s\nand given back as\n%s", found, now)
			}
		})
	}
}

func TestGuestTakesOverACell(t *testing.T) {
	sh(t, `ip link set wlan0 down; iw wlan0 set power_save on; iw wlan0 set type ibss
		ip link set wlan0 up; iw wlan0 ibss join old 2462 fixed-freq 02:00:00:00:00:09`)
	defer sh(t, "ip link set wlan0 down; iw wlan0 set type managed")
	card := mustJoin(t, "wlan0", 1)
	expectIn(t, observe(t, "wlan0"), "Joined IBSS 02:42:53:49:44:45", "freq: 2412", "Power save: off")
	must.NoError(t, card.Close())
	expectIn(t, observe(t, "wlan0"), "type IBSS", "Not connected", "Power save: on")
}

func TestGuestRefusals(t *testing.T) {
	refused := func(t *testing.T, name string, channel int, wants ...string) {
		t.Helper()
		found := observe(t, "wlan1")
		_, err := Join(t.Context(), Config{Interface: name, Channel: channel, Country: "GB"})
		if err == nil {
			t.Fatalf("%s joined channel %d", name, channel)
		}
		t.Log(err)
		expectIn(t, err.Error(), wants...)
		expectIn(t, observe(t, "wlan1"), found)
	}
	refused(t, "wlan9", 1, "no such interface", `"wlan1"`)
	refused(t, "lo", 1, `mode = "none"`)
	refused(t, "wlan1", 52, "not allowed", "12, 13, 36, 40, 44, 48")
	t.Run("rfkill", func(t *testing.T) {
		sh(t, "echo 1 > $(echo /sys/class/net/wlan1/phy80211/rfkill*/soft)")
		defer sh(t, "echo 0 > $(echo /sys/class/net/wlan1/phy80211/rfkill*/soft)")
		sh(t, "mv /dev/rfkill /dev/denied")
		defer sh(t, "mv /dev/denied /dev/rfkill")
		refused(t, "wlan1", 1, "rfkill unblock")
	})
	t.Run("busy", func(t *testing.T) {
		sh(t, "iw wlan1 interface add second type ibss addr 02:00:00:00:01:09; ip link set second up")
		defer sh(t, "iw second del")
		refused(t, "wlan1", 1, "something else is using the card")
	})
	t.Run("no capability", func(t *testing.T) {
		runtime.LockOSThread() // the thread ends with the subtest
		must.NoError(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0]))
		refused(t, "wlan1", 1, "CAP_NET_ADMIN")
	})
}

func openLink(t *testing.T, name string) *rawlink.Link {
	t.Helper()
	link, err := rawlink.Open(name, rawlink.DefaultEtherType)
	must.NoError(t, err)
	watchdog := time.AfterFunc(time.Minute, func() { _ = link.Close() })
	t.Cleanup(func() {
		watchdog.Stop()
		must.NoError(t, link.Close())
	})
	return link
}

// expectDelivery sends a batch of full frames and checks that each arrives.
func expectDelivery(t *testing.T, from, to *rawlink.Link, address rawlink.Addr) {
	t.Helper()
	frames := make([]rawlink.Frame, 10)
	for i := range frames {
		frames[i] = rawlink.Frame{Peer: address, Payload: bytes.Repeat([]byte{byte(i)}, rawlink.MaxFrame)}
	}
	must.NoError(t, from.Write(frames))
	for len(frames) > 0 {
		got, err := to.Read()
		must.NoError(t, err)
		for _, f := range got {
			if f.Peer != from.Addr() || !bytes.Equal(f.Payload, frames[0].Payload) {
				t.Fatalf("got %d bytes from %s, want frame %d", len(f.Payload), f.Peer, frames[0].Payload[0])
			}
			frames = frames[1:]
		}
	}
}

func TestGuestCarriesFullFrames(t *testing.T) {
	for name, cfg := range map[string]Config{"2.4 GHz": {Channel: 1}, "5 GHz": {Channel: 36}, "OCB": {Channel: 36, OCB: true, WidthMHz: 10}} {
		t.Run(name, func(t *testing.T) {
			cfg.Interface = "wlan0"
			mustJoinAs(t, cfg)
			cfg.Interface = "wlan1"
			card := mustJoinAs(t, cfg)
			must.NoError(t, errors.Join(card.Rejoin(t.Context()), card.Reset(t.Context()), card.Check()))
			width := card.State().WidthMHz
			expectIn(t, sh(t, "iw wlan1 info"), fmt.Sprintf("width: %d MHz", width))
			a, b := openLink(t, "wlan0"), openLink(t, "wlan1")
			if cfg.OCB {
				introduce(t, "wlan0", "wlan1")
			}
			awaitStations(t)
			air := monitor(t)
			expectDelivery(t, a, b, rawlink.Broadcast)
			// The monitor reports rates as if the channel were 20 MHz wide.
			if got := fullFrameRate(t, air) * float64(width) / 20; got != 12 {
				t.Errorf("a broadcast went at %g Mbit/s", got)
			}
			expectDelivery(t, b, a, rawlink.Broadcast)
			for range 20 {
				expectDelivery(t, a, b, b.Addr())
				expectDelivery(t, b, a, a.Addr())
			}
			stations, err := card.Stations()
			if err != nil || len(stations) != 1 || rawlink.Addr(stations[0].Address) != a.Addr() || stations[0].SignalDBm >= 0 || stations[0].SendRate == 0 {
				t.Fatalf("the stations are %+v: %v", stations, err)
			}
			observer, err := Observe("wlan1")
			must.NoError(t, err)
			if seen, err := observer.Stations(); err != nil || len(seen) != 1 || !bytes.Equal(seen[0].Address, stations[0].Address) {
				t.Errorf("an observer sees %+v: %v", seen, err)
			}
			must.NoError(t, errors.Join(observer.Close(), card.Check()))
			if !cfg.OCB {
				expectRenewal(t, card, a, b)
			}
			if err := card.Forget(stations[0].Address); errors.Is(err, errors.ErrUnsupported) != cfg.OCB || err != nil && !cfg.OCB {
				t.Errorf("Forget gave %v", err)
			}
		})
	}
}

// expectRenewal checks that frames flow again after the card of b has forgotten a.
func expectRenewal(t *testing.T, card *Card, a, b *rawlink.Link) {
	t.Helper()
	heard, err := card.Renew(t.Context(), net.HardwareAddr{6, 0, 0, 0, 0, 9})
	if heard || err != nil {
		t.Errorf("a station that is not there heard: %t, %v", heard, err)
	}
	peer := a.Addr()
	heard, err = card.Renew(t.Context(), peer[:])
	if !heard || err != nil {
		t.Errorf("the peer heard: %t, %v", heard, err)
	}
	awaitStations(t)
	for range 3 {
		expectDelivery(t, b, a, a.Addr())
		expectDelivery(t, a, b, b.Addr())
	}
}

// awaitStations waits until each card has the other in its table. mac80211 drops even
// broadcasts from a peer that is not in its table yet.
func awaitStations(t *testing.T) {
	t.Helper()
	sh(t, "for n in wlan0 wlan1; do until iw $n station dump | grep -q 'authorized:.*yes'; do :; done; done")
}

// introduce broadcasts a frame from each card, so that each enters the other's table. OCB
// has no beacons that would do so. The frames have another EtherType, so that the test's
// links do not read them.
func introduce(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		link, err := rawlink.Open(name, rawlink.DefaultEtherType+1)
		must.NoError(t, err)
		must.NoError(t, errors.Join(link.Write([]rawlink.Frame{{Peer: rawlink.Broadcast}}), link.Close()))
	}
}

func TestGuestDeletesOnlyItsOwnP2PDevice(t *testing.T) {
	sh(t, "iw phy1 interface add p2p type __p2pdev")
	card, err := open(Config{Interface: "wlan1"}, dial)
	must.NoError(t, err)
	defer card.Close()
	others, err := card.kernel.otherInterfaces()
	if err != nil || len(others.p2p) == 0 {
		t.Fatalf("found %+v: %v", others, err)
	}
	before := strings.Count(sh(t, "iw dev"), "P2P-device")
	for _, device := range others.p2p {
		must.NoError(t, card.kernel.deleteP2P(device))
	}
	if after := strings.Count(sh(t, "iw dev"), "P2P-device"); after != before-len(others.p2p) {
		t.Errorf("of %d P2P devices, %d are left", before, after)
	}
}

// monitor returns a socket that receives every frame on the simulated radio, each with a
// radiotap header.
func monitor(t *testing.T) *packet.Conn {
	t.Helper()
	sh(t, "ip link set hwsim0 up")
	ifi, err := net.InterfaceByName("hwsim0")
	must.NoError(t, err)
	conn, err := packet.Listen(ifi, packet.Raw, unix.ETH_P_ALL, nil)
	must.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

// fullFrameRate returns the bit rate, in Mbit/s, of the first full frame that the monitor
// received.
func fullFrameRate(t *testing.T, air *packet.Conn) float64 {
	t.Helper()
	const rateOffset = 17 // after the header, timestamp and flags; in 500 kbit/s
	for b := make([]byte, 4096); ; {
		n, _, err := air.ReadFrom(b)
		must.NoError(t, err)
		if n > rawlink.MaxFrame {
			return float64(b[rateOffset]) / 2
		}
	}
}

func TestGuestCardIsRemoved(t *testing.T) {
	card := mustJoin(t, "wlan2", 1)
	link := openLink(t, "wlan2")
	sh(t, "iw wlan2 del")
	if _, err := link.Read(); !errors.Is(err, rawlink.ErrGone) {
		t.Errorf("Read gave %v", err)
	}
	must.NoError(t, card.Close())
}
