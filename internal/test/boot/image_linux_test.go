package boot

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/board"
)

const cardSize = 4 << 30

// onUpdate is a hook that writes its own capabilities to a file in the store, the only place
// where it may write.
const onUpdate = `on_update = ["/bin/sh", "-c", "grep -E '^Cap(Eff|Amb)' /proc/self/status >/var/lib/broadside/hook"]`

// buildCard builds the image as a user does, and returns a larger card that holds it.
func buildCard(t *testing.T) board.Card {
	t.Helper()
	runOnHost(t, "make", "image", "ARCH="+*arch, "DIST="+buildDir)
	card := filepath.Join(t.TempDir(), "card")
	runOnHost(t, "mv", filepath.Join(buildDir, "broadside-"+*arch+".img"), card)
	must.NoError(t, os.Truncate(card, cardSize))
	if *arch == "amd64" {
		menu := board.Card(card).Read(t, "syslinux.cfg")
		board.Card(card).Write(t, "syslinux.cfg", strings.Replace(menu, "append ", "append "+board.FastKernelArgs+" ", 1))
	}
	return board.Card(card)
}

// configure fills in the example configuration that comes with the image.
func configure(t *testing.T, card board.Card, pub publisher) {
	t.Helper()
	text := strings.ReplaceAll(card.Read(t, "broadside.toml"), "\r\n", "\n")
	for old, edited := range map[string]string{
		"<the line in ca.pub>": pub.ca.Trust, "#on_update = []": onUpdate, `#country = ""`: `country = "gb"`,
	} {
		expectIn(t, "the example", text, old)
		text = strings.Replace(text, old, edited, 1)
	}
	saveLikeNotepad(t, card, "broadside.toml", text)
	saveLikeNotepad(t, card, "authorized_keys.txt", board.AuthorizedKey())
}

func TestImage(t *testing.T) {
	needGuests(t)
	pub, b := newPublisher(t), board.Board{Arch: *arch, Card: buildCard(t)}
	configure(t, b.Card, pub)
	maps, cameras, fuel := pub.release(t, "maps"), pub.release(t, "cameras"), pub.release(t, "fuel")
	s := steps{t}
	d := bootAndLogIn(t, b)

	s.do("starts with no radio", d.expectCleanStart)
	s.do("is an appliance", d.expectAppliance)
	s.do("syncs with a second radio", func(t *testing.T) {
		d.plugRadios(t)
		d.startPeer(t, pub)
		d.receive(t, maps)
		expectIn(t, "the radio", d.Run(t, "iw dev wlan0 info"), "type IBSS")
		expectIn(t, "the regulatory domain", d.Run(t, "iw reg get"), "country GB")
	})
	s.do("serves other users", func(t *testing.T) {
		if got := d.status(t).Bytes.Received; got < 200_000 {
			t.Errorf("the status has %d bytes received", got)
		}
		expectIn(t, "another user's sum", d.Run(t, asNobody+"sha256sum "+store+"/"+maps.path), maps.sum)
	})
	s.do("runs on_update without capabilities", func(t *testing.T) {
		expect(t, "its rights", d.Await(t, "grep . "+store+"/hook"), "CapEff:\t0000000000000000\nCapAmb:\t0000000000000000")
	})
	s.do("reloads", d.expectReloads)
	s.do("comes back after a kill", func(t *testing.T) { d.signal(t, "KILL") })
	s.do("comes back after a clean exit", func(t *testing.T) { d.signal(t, "TERM") })
	s.do("imports a stick and shares its files", func(t *testing.T) {
		d.PlugStick(t, cameras.stick(t))
		d.Await(t, cameras.check(store)+";"+cameras.check(peerStore))
	})
	s.do("outlives its radio", func(t *testing.T) {
		pid := d.property(t, "MainPID")
		d.Run(t, "rmmod mac80211_hwsim")
		d.Await(t, "curl --silent --unix-socket /run/broadside/status.sock http://localhost/v1/status | grep radio_missing")
		d.plugRadios(t)
		d.receive(t, fuel)
		expect(t, "the daemon's process", d.property(t, "MainPID"), pid)
	})
	s.slow("undoes rfkill", func(t *testing.T) {
		d.Run(t, "rfkill block $(cat /sys/class/net/wlan0/phy80211/rfkill*/index)")
		d.receive(t, pub.release(t, "tolls"))
	})
	s.slow("comes back after a hang", func(t *testing.T) {
		d.signal(t, "STOP")
		expectIn(t, "the journal", d.Run(t, "journalctl --unit=broadside"), "Watchdog timeout")
	})

	// The files have been fetched by now. Nothing but the daemon has synced them to the card.
	d.Run(t, "broadside verify")
	atlas := pub.releaseOfSize(t, "atlas", 4_000_000)
	arrived := d.cutPowerInMidTransfer(t, atlas)
	again := bootAndLogIn(t, b)
	s.do("keeps its files over a power cut", func(t *testing.T) {
		again.expectCleanStart(t)
		again.Run(t, maps.check(store)+";"+cameras.check(store)+";"+fuel.check(store)+"; broadside verify")
		if got := again.status(t).Files.Complete; got < 3 {
			t.Errorf("the daemon knows %d complete files", got)
		}
		expect(t, "the host key", again.hostKey, d.hostKey)
	})
	s.do("resumes the transfer that the cut broke off", func(t *testing.T) { again.expectResumes(t, atlas, arrived) })
	if *thorough {
		again.Run(t, "systemd-run --on-active=1 systemctl reboot")
		again.AwaitRestart(t)
		s.do("repairs itself", func(t *testing.T) { expectRepair(t, b, pub, maps) })
	}
}

func (d device) expectAppliance(t *testing.T) {
	for _, folder := range []string{"/", "/etc", "/var/lib", "/boot/firmware"} {
		expectIn(t, "a write to "+folder, d.Run(t, "! touch "+folder+"/new"), "Read-only file system")
	}
	size, err := strconv.ParseInt(d.Run(t, "findmnt --bytes --noheadings --output=SIZE "+store), 10, 64)
	must.NoError(t, err)
	if size < cardSize*7/10 {
		t.Errorf("the store has %d bytes of a card of %d", size, int64(cardSize))
	}
	pid := d.property(t, "MainPID")
	d.Run(t, `for action in remove add; do udevadm trigger --settle --action=$action "$(findmnt --noheadings --output=SOURCE /data)"; done`)
	expect(t, "the daemon, after udev lost sight of its partition", d.property(t, "MainPID")+" "+d.property(t, "SubState"), pid+" running")
	if *arch != "armhf" { // the armhf kernel has no driver for QEMU's watchdog
		expect(t, "the watchdog", d.Run(t, "cat /sys/class/watchdog/watchdog0/state"), "active")
	}
	expect(t, "accounts with a password, or with none asked", d.Run(t, "sed '/^[^:]*:[*!]/d' /etc/shadow"), "")
	expect(t, "what is left of the build", d.Run(t, "grep -rs :// /etc/apt || true"), "")
}

func (d device) expectReloads(t *testing.T) {
	pid := d.property(t, "MainPID")
	d.editBoot(t, `sed -i 's/^subscribe = \[/&"extra", /' broadside.toml`)
	d.Run(t, "systemctl reload broadside")
	const subscribed = "curl --silent --unix-socket /run/broadside/status.sock http://localhost/v1/subscriptions | grep extra"
	d.Await(t, subscribed)

	d.editBoot(t, "sed -i 's/^subscribe/subscibe/' broadside.toml")
	d.Run(t, "! systemctl reload broadside")
	expectIn(t, "the report", d.Run(t, "cat /boot/firmware/broadside-report.txt"), "subscibe")
	d.Run(t, subscribed)
	d.editBoot(t, "sed -i 's/^subscibe/subscribe/' broadside.toml")
	expect(t, "the daemon's process", d.property(t, "MainPID"), pid)
}
