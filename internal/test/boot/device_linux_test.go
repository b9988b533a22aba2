package boot

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/board"
)

const (
	store     = "/var/lib/broadside"
	peerStore = "/run/peer/store"
	asNobody  = "setpriv --reuid=nobody --regid=nogroup --clear-groups "
)

// A device is a virtual machine that the test has logged in to. Its peer is a second daemon
// on the same machine, whose radio is in the network namespace "peer".
type device struct {
	*board.Machine
	hostKey string
}

func bootAndLogIn(t *testing.T, b board.Board) device {
	t.Helper()
	m := b.Start(t)
	return device{m, m.Login(t)}
}

// plugRadios adds wlan0 to the device, and wlan1 to the peer.
func (d device) plugRadios(t *testing.T) {
	t.Helper()
	d.Run(t, `[ -e /run/netns/peer ] || ip netns add peer
		modprobe mac80211_hwsim radios=2
		iw phy "$(cat /sys/class/net/wlan1/phy80211/name)" set netns name peer`)
}

func (d device) startPeer(t *testing.T, pub publisher) {
	t.Helper()
	folder := t.TempDir()
	writeFiles(t, folder, map[string]string{"peer.toml": pub.config() +
		"store.dir = \"store\"\nstatus.socket = \"sock\"\nradio.interface = \"wlan1\"\n"})
	d.Put(t, folder, "/run/peer")
	d.Run(t, `systemd-run --unit=peer --service-type=notify --property=NetworkNamespacePath=/run/netns/peer \
		broadside run --config /run/peer/peer.toml`)
}

// receive imports a release into the peer, and waits until the device has received it over the air.
func (d device) receive(t *testing.T, r release) {
	t.Helper()
	d.offer(t, r)
	d.Await(t, r.check(store))
}

func (d device) offer(t *testing.T, r release) {
	t.Helper()
	d.Put(t, r.repo, "/run/peer/repo")
	d.Run(t, "broadside import --config /run/peer/peer.toml /run/peer/repo; rm -r /run/peer/repo")
}

func (d device) property(t *testing.T, name string) string {
	t.Helper()
	return d.Run(t, "systemctl show --value --property="+name+" broadside")
}

// status reads the status socket as a user with no privileges.
func (d device) status(t *testing.T) (s status.Status) {
	t.Helper()
	answer := d.Run(t, asNobody+"curl --silent --show-error --fail --unix-socket /run/broadside/status.sock http://localhost/v1/status")
	must.NoError(t, json.Unmarshal([]byte(answer), &s))
	return s
}

// signal sends the named signal to the daemon, and waits until systemd has started a new one.
func (d device) signal(t *testing.T, name string) {
	t.Helper()
	pid := d.property(t, "MainPID")
	d.Run(t, "kill -"+name+" "+pid)
	d.Await(t, fmt.Sprintf(`state=$(systemctl show --property=MainPID,SubState broadside)
		[[ $state = *SubState=running* ]] && ! grep -x MainPID=%s <<<"$state"`, pid))
}

// editBoot runs a script in the boot partition.
func (d device) editBoot(t *testing.T, script string) {
	t.Helper()
	d.Run(t, "mount -o remount,rw /boot/firmware; cd /boot/firmware; "+script+"; mount -o remount,ro /boot/firmware")
}

func (d device) expectCleanStart(t *testing.T) {
	t.Helper()
	d.Run(t, "systemctl is-system-running --wait || { systemctl --failed; false; }")
	expect(t, "the service", d.property(t, "SubState"), "running")
}

// homeNetwork is a wpa_supplicant configuration.
const homeNetwork = "network={\n  ssid=\"home\"\n  psk=\"correct horse\"\n  key_mgmt=WPA-PSK\n  proto=RSN\n  pairwise=CCMP\n}\n"

// startHomeWiFi makes one of the machine's radios an access point. It does so in a separate
// network namespace, where the system under test cannot see the radio.
func (d device) startHomeWiFi(t *testing.T, radio string) {
	t.Helper()
	folder := t.TempDir()
	writeFiles(t, folder, map[string]string{"conf": strings.Replace(homeNetwork, "}", "mode=2\nfrequency=2437\n}", 1)})
	d.Put(t, folder, "/run/home")
	d.Run(t, fmt.Sprintf(`ip netns add home
		iw phy "$(cat /sys/class/net/%s/phy80211/name)" set netns name home
		systemd-run --unit=home --property=NetworkNamespacePath=/run/netns/home wpa_supplicant -i %[1]s -c /run/home/conf`, radio))
}
