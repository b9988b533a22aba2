package boot

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/board"
)

// expectRepair boots a card that holds the release kept two more times. Before the first
// boot it erases the data partition's superblock, and before the second the whole partition.
// The other slow cases use the same boots, to save time.
func expectRepair(t *testing.T, b board.Board, pub publisher, kept release) {
	s := steps{t}
	offset, size := b.Card.Partition(t, 3)
	seed := pub.release(t, "seed")

	zeroRange(t, b.Card, offset, 4096)
	saveLikeNotepad(t, b.Card, "wifi-wlan2.conf", homeNetwork)
	b.UEFI = b.Arch == "amd64"
	d := bootAndLogIn(t, b)
	s.do("keeps its files without a superblock", func(t *testing.T) {
		d.expectCleanStart(t)
		d.Run(t, kept.check(store))
	})
	s.do("says on the boot partition that it has no radio", func(t *testing.T) {
		d.Await(t, `systemctl show --value --property=ExecMainExitTimestamp broadside-doctor | grep .`)
		expectIn(t, "the findings", b.Card.Read(t, "broadside-doctor.txt"), "wlan0")
	})
	s.do("joins home WiFi on another card", func(t *testing.T) {
		d.Run(t, "modprobe mac80211_hwsim radios=3")
		d.startHomeWiFi(t, "wlan1")
		d.Await(t, "networkctl status wlan2 | grep 'State: degraded (configur'; iw dev wlan0 info | grep 'type IBSS'")
	})
	d.CutPower()

	zeroRange(t, b.Card, offset, size)
	b.UEFI, b.Stick = false, seed.stick(t)
	d = bootAndLogIn(t, b)
	s.do("makes a lost data partition anew", func(t *testing.T) {
		d.expectCleanStart(t)
		expectIn(t, "the journal", d.Run(t, "journalctl --unit=broadside-data"), "made anew")
	})
	s.do("imports a stick that is there at the start", func(t *testing.T) { d.Await(t, seed.check(store)) })
}

func zeroRange(t *testing.T, card board.Card, offset, size int64) {
	t.Helper()
	f, err := os.OpenFile(string(card), os.O_RDWR, 0)
	must.NoError(t, err)
	defer f.Close()
	must.NoError(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, size))
}
