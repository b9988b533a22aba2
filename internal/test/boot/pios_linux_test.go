package boot

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/board"
)

const stockLine = "console=tty1 console=ttyS0 root=PARTUUID=b0a7d15c-02 rootfstype=ext4 fsck.repair=yes rootwait quiet net.ifnames=0 no_timer_check " + board.FastKernelArgs

// imagerArguments are what Raspberry Pi Imager adds, for a boot partition at %s.
const imagerArguments = " systemd.run=%s/firstrun.sh systemd.run_success_action=reboot systemd.unit=kernel-command-line.target"

// firstRun is a script that lets the test log in, and then ends as Imager's script does.
const firstRun = `#!/bin/sh
mkdir -p /root/.ssh
echo '%[2]s' >/root/.ssh/authorized_keys
systemctl enable ssh systemd-networkd
rm -f %[1]s/firstrun.sh
sed -i 's| systemd.run.*||g' %[1]s/cmdline.txt
`

// stockCard returns a card with the partitions of Raspberry Pi OS, and the boot files that
// identify that system. Its root partition is empty.
func stockCard(t *testing.T, line string) board.Card {
	t.Helper()
	return stockCardOfSize(t, line, 48, 4)
}

func stockCardOfSize(t *testing.T, line string, bootMiB, rootMiB int64) board.Card {
	t.Helper()
	image := filepath.Join(t.TempDir(), "pi os.img")
	partition(t, image, 4+bootMiB+rootMiB, "label-id: 0xb0a7d15c",
		fmt.Sprintf("start=4MiB, size=%dMiB, type=c", bootMiB), fmt.Sprintf("start=%dMiB, type=83", 4+bootMiB))
	runOnHost(t, "mkfs.vfat", "-F", "32", "-s", "1", "-n", "bootfs", "--offset=8192", image, fmt.Sprint(bootMiB<<10))
	card := board.Card(image)
	card.Write(t, "cmdline.txt", line+"\n")
	card.Write(t, "config.txt", "auto_initramfs=1\n")
	card.Write(t, "issue.txt", "A stand-in for Raspberry Pi OS\n")
	return card
}

// piOS returns a stand-in for Raspberry Pi OS as Imager leaves it. It is plain Debian with a
// writable root, and its boot partition is mounted at the path boot.
func piOS(t *testing.T, boot string, packages ...string) board.Board {
	t.Helper()
	card := stockCardOfSize(t, stockLine+fmt.Sprintf(imagerArguments, boot), 96, 1024)
	card.Write(t, "firstrun.sh", fmt.Sprintf(firstRun, boot, strings.TrimSpace(board.AuthorizedKey())))

	root := t.TempDir()
	base := runOnHost(t, "deploy/image/base", append([]string{"amd64"}, packages...)...)
	runOnHost(t, "tar", "-x", "-f", base, "-C", root, "--numeric-owner", "--exclude=./dev/*")
	for name, pattern := range map[string]string{"kernel8.img": "vmlinuz-*", "initramfs8": "initrd.img-*"} {
		runOnHost(t, "find", filepath.Join(root, "boot"), "-name", pattern, "-exec", "mcopy", "-i", string(card)+"@@4M", "{}", "::"+name, ";")
	}
	must.NoError(t, os.MkdirAll(filepath.Join(root, boot), 0o755))
	writeFiles(t, root, map[string]string{
		"etc/fstab":                       "PARTUUID=b0a7d15c-01 " + boot + " vfat x-systemd.device-timeout=5min 0 2\nPARTUUID=b0a7d15c-02 / ext4 defaults,noatime 0 1\n",
		"etc/systemd/network/eth.network": "[Match]\nName=eth0\n[Network]\nDHCP=ipv4\n",
		"etc/systemd/system/ssh.service":  "[Service]\nExecStart=dropbear -F -R -s\nConfigurationDirectory=dropbear\n[Install]\nWantedBy=multi-user.target\n",
	})
	offset, size := card.Partition(t, 2)
	runOnHost(t, "mke2fs", "-q", "-F", "-t", "ext4", "-L", "rootfs", "-d", root,
		"-E", fmt.Sprint("nodiscard,offset=", offset), string(card), fmt.Sprint(size>>10, "k"))
	return board.Board{Arch: "amd64", Card: card, PiFirmware: true}
}

// expectInstalls boots a card to which Broadside has been added, and checks that Broadside gets installed.
func expectInstalls(t *testing.T, b board.Board, pub publisher) {
	t.Helper()
	b.Start(t).AwaitRestart(t)
	expectIn(t, "the log", b.Card.Read(t, "broadside-install.txt"), "Broadside is installed.")
	expect(t, "cmdline.txt", strings.TrimSpace(b.Card.Read(t, "cmdline.txt")), stockLine)
	if !*thorough {
		offset, _ := b.Card.Partition(t, 2)
		root := fmt.Sprint(b.Card, "?offset=", offset)
		enabled := runOnHost(t, "debugfs", "-R", "ls /etc/systemd/system/multi-user.target.wants", root)
		expectIn(t, "what is enabled", enabled, "broadside.service")
		expectIn(t, "what Imager's script enabled", enabled, "ssh.service")
		return
	}
	d := bootAndLogIn(t, b)
	d.expectCleanStart(t)
	d.plugRadios(t)
	d.startPeer(t, pub)
	d.receive(t, pub.release(t, "maps"))
}

func TestPiOSInstallsBesideImager(t *testing.T) {
	needGuests(t)
	pub, b := newPublisher(t), piOS(t, "/boot/firmware")
	mustAdd(t, pub.config(), string(b.Card), deb(t))
	expectInstalls(t, b, pub)
}

func TestOlderPiOSInstallsAfterAPowerCut(t *testing.T) {
	onlyThorough(t)
	needGuests(t)
	pub, b := newPublisher(t), piOS(t, "/boot")
	mustAdd(t, pub.config(), string(b.Card), deb(t))
	for _, moment := range []string{"Unpacking broadside", "Setting up broadside"} {
		m := b.Start(t)
		m.AwaitConsole(t, moment)
		m.CutPower()
		expectIn(t, "cmdline.txt", b.Card.Read(t, "cmdline.txt"), "install.sh")
	}
	expectInstalls(t, b, pub)
}

func TestNetworkManagerKeepsTheCardUntilItIsConfigured(t *testing.T) {
	onlyThorough(t)
	needGuests(t)
	pub, b := newPublisher(t), piOS(t, "/boot/firmware", "network-manager")
	b.Start(t).AwaitRestart(t)
	d := bootAndLogIn(t, b)
	d.Run(t, "modprobe mac80211_hwsim radios=2")
	d.startHomeWiFi(t, "wlan1")
	d.Await(t, "nmcli device status | grep wlan0")
	d.Run(t, `nmcli connection add type wifi con-name home ifname wlan0 ssid home \
		wifi-sec.key-mgmt wpa-psk wifi-sec.psk 'correct horse' ipv4.method link-local ipv6.method disabled`)
	const atHome = "nmcli --get-values GENERAL.STATE device show wlan0 | grep '^100 '"
	d.Await(t, atHome)

	files := t.TempDir()
	runOnHost(t, "cp", deb(t), filepath.Join(files, "broadside.deb"))
	writeFiles(t, files, map[string]string{"broadside.toml": pub.config()})
	d.Put(t, files, "/run/new")
	const drops = "cat /sys/class/net/wlan0/carrier_changes"
	before := d.Run(t, drops)
	d.Run(t, "dpkg --install /run/new/broadside.deb; "+atHome)
	expect(t, "changes of carrier", d.Run(t, drops), before)

	d.Run(t, "install -D -m 644 /run/new/broadside.toml /etc/broadside/broadside.toml; systemctl restart broadside")
	d.Await(t, "iw dev wlan0 link | grep 'Joined IBSS'")
	expectIn(t, "the card's state", d.Run(t, "nmcli --get-values GENERAL.STATE device show wlan0"), "unmanaged")

	d.Run(t, "systemctl stop broadside")
	d.Await(t, atHome)
}
