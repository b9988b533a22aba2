package main

import (
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/need"
)

const (
	etcFile    = "/etc/broadside/broadside.toml"
	bootFile   = "/boot/firmware/Broadside.toml.txt"
	asNobody   = "setpriv --reuid=nobody --regid=nogroup --clear-groups "
	isEnabled  = "test -L /etc/systemd/system/multi-user.target.wants/broadside.service"
	storeHolds = `diff -r "$1" /var/lib/broadside/files/maps`
)

func TestInstallSyncUpgradePurge(t *testing.T) {
	channel := airtest.New(t, air.Config{Devices: 2, Rate: air.Unshaped})
	depot, car := newMachine(t, channel.Device(0)), newMachine(t, channel.Device(1))
	for _, m := range []*machine{depot, car} {
		m.run(`dpkg --install "$1"; `+isEnabled, checkoutDeb(t))
	}
	if changed := car.run(`dpkg --verify broadside | grep -v '^missing */usr/share/\(doc\|man\|lintian\)/' || true`); changed != "" {
		t.Errorf("dpkg --verify: %s", changed)
	}
	p := depot.publish()
	depot.write(etcFile, depot.config(p))
	car.write(bootFile, car.config(p))
	car.run(`chmod 700 /boot/firmware`)

	depot.start()
	daemon := car.start()
	depot.run(`broadside import "$1"`, p.maps.Repo)
	must.NoError(t, channel.AllInRange())
	car.await(storeHolds, p.files)
	wantPhrases(t, car.run(asNobody+`cat /var/lib/broadside/files/maps/roads.txt`), "A1 M25")
	wantPhrases(t, car.run(asNobody+`broadside files`), "roads.txt")
	car.stop(daemon)
	must.NoError(t, channel.NoneInRange())

	car.run(`dpkg --install "$1"; `+isEnabled, makeDeb(t, need.ModuleRoot(t), "", "VERSION=v999.0.0-rc1"))
	wantPhrases(t, car.run(`broadside version; dpkg-query --show broadside`), "broadside 999.0.0~rc1 ", "broadside\t999.0.0~rc1")
	daemon = car.start()
	wantPhrases(t, car.run(`broadside files`), "roads.txt")
	car.stop(daemon)

	depot.run(`systemctl --root=/ disable broadside.service; dpkg --install "$1"`, checkoutDeb(t))
	depot.mustFail(isEnabled)

	for _, step := range []string{"--remove", "--purge"} {
		car.run(`dpkg `+step+` broadside; test ! -e /usr/bin/broadside; `+storeHolds, p.files)
	}
	car.mustFail(isEnabled)
	if owner := car.run(`stat --format=%U /var/lib/broadside/files`); owner != "broadside" {
		t.Errorf("after a purge the store belongs to %s", owner)
	}
}

func TestCardIsClaimedOnlyOnceConfigured(t *testing.T) {
	m := installedMachine(t)
	claimed := func(want string) {
		t.Helper()
		got := m.run(`ls /run/broadside-card 2>/dev/null || true; grep -hs ^match-device /run/NetworkManager/conf.d/* || true`)
		if want != "" {
			want += "\nmatch-device=interface-name:" + want
		}
		if got != want {
			t.Errorf("claimed %q, want %q", got, want)
		}
	}
	wantPhrases(t, m.mustFail(`broadside service prepare`), "no configuration")
	claimed("")

	none := m.config(m.publish())
	ibss := strings.Replace(none, `mode = "none"`, "", 1)
	for _, c := range []struct{ file, card string }{
		{m.run(`cat /usr/share/broadside/broadside.toml`), ""},
		{none, ""},
		{ibss, "wlan0"},
		{strings.Replace(ibss, `#interface = "wlan0"`, `interface = "wlan1"`, 1), "wlan1"},
		{strings.Replace(ibss, `#interface = "wlan0"`, `interface = "wlan*"`, 1), ""},
		{ibss, "wlan0"},
		{ibss + "\nmistake", ""},
		{ibss, "wlan0"},
	} {
		m.write(etcFile, c.file)
		m.run(`broadside service prepare`)
		claimed(c.card)
	}
	m.run(`broadside service release`)
	claimed("")
}

func TestDhcpcdIsToldOfTheClaim(t *testing.T) {
	m := installedMachine(t)
	m.write(etcFile, strings.Replace(m.config(m.publish()), `mode = "none"`, "", 1))
	dhcpcd, err := net.ListenUnix("unix", &net.UnixAddr{Name: "/proc/" + m.pid + "/root/run/dhcpcd.sock"})
	must.NoError(t, err)
	defer dhcpcd.Close()
	must.NoError(t, dhcpcd.SetDeadline(time.Now().Add(testTimeout)))
	const hook = `reason=PREINIT ifwireless=1 interface=$1; . /usr/lib/dhcpcd/dhcpcd-hooks/05-broadside; echo $ifwireless`
	m.run(`broadside service prepare`)
	if ours, other := m.run(hook, "wlan0"), m.run(hook, "wlan1"); ours != "0" || other != "1" {
		t.Errorf("the hook that starts wpa_supplicant would see ifwireless=%s for our card, and %s for another", ours, other)
	}
	m.run(`broadside service release`)
	for _, flag := range []string{"--release", "--release", "--rebind"} {
		conn, err := dhcpcd.Accept()
		must.NoError(t, err)
		got, err := io.ReadAll(conn)
		must.NoError(t, errors.Join(err, conn.Close()))
		if want := "dhcpcd\x00" + flag + "\x00wlan0\x00"; string(got) != want {
			t.Errorf("dhcpcd got %q, want %q", got, want)
		}
	}
}

func TestReloadFromAReadOnlyBootPartition(t *testing.T) {
	m := installedMachine(t)
	good := m.config(m.publish())
	edit := func(text string) {
		m.run(`mount -o remount,rw /boot/firmware; printf %s "$2" >"$1"; mount -o remount,ro /boot/firmware`, bootFile, text)
	}
	m.run(`mkdir /boot/firmware; mount -t tmpfs -o noexec boot /boot/firmware`)
	edit(good)
	reload := `broadside service reload ` + strconv.Itoa(m.start().Pid())

	edit(strings.Replace(good, `subscribe = ["*"]`, `subscribe = ["cameras"]`, 1))
	m.run(reload)
	m.await(`curl -s --unix-socket /run/broadside/status.sock http://localhost/v1/subscriptions | grep cameras`)

	edit("subscribe = []\ntrusts = []")
	wantPhrases(t, m.mustFail(reload), bootFile+":2: unknown key trusts")
	wantPhrases(t, m.run(`cat /boot/firmware/broadside-report.txt; broadside config check`), "\nBroadside.toml.txt:2: unknown key trusts", "# From the boot partition", "cameras")
	wantPhrases(t, m.run(`findmnt --noheadings --output=OPTIONS /boot/firmware`), "ro,noexec")

	m.run(`umount /boot/firmware`)
	wantPhrases(t, m.mustFail(reload), "systemctl restart broadside")
}

func TestReloadOfABadFileFails(t *testing.T) {
	m := installedMachine(t)
	m.write(etcFile, m.config(m.publish()))
	daemon := m.start()
	m.write(etcFile, "trust = nobody")
	wantPhrases(t, m.mustFail(`broadside service reload `+strconv.Itoa(daemon.Pid())), etcFile+":1:")
	m.await(`broadside status --json | grep config_invalid`)
}
