package e2e

import (
	"debug/buildinfo"
	"debug/elf"
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/hwsim"
	"broadside/internal/test/rig/need"
)

//go:embed testdata/guest.sh
var guestScript string

// guestConfig leaves the mode, the channel and the cell to their defaults.
const guestConfig = `trust = [%q]
subscribe = ["*"]
[store]
dir = %[2]q
[radio]
interface = %[2]q
%[3]s
[status]
socket = "%[2]s.sock"
`

var guestRadios = []string{"wlan0", "wlan1"}

func TestARMv6BuildSyncsOverMac80211(t *testing.T) {
	need.NotShort(t, "boots a virtual machine")
	program := need.Binary(t, hwsim.ARMHF.GoEnv()...)
	expectStaticARMv6(t, program)
	work, want := guestWork(t)
	output := hwsim.Guest{
		Arch: hwsim.ARMHF, Radios: len(guestRadios), Script: guestScript,
		Files: map[string]string{"/bin/broadside": program, "/work": work},
	}.MustRun(t)

	sections := cutSections(output)
	expectMatch(t, sections["machine"], "^armv7l$")
	expectRefusalAndDoctorAgree(t, sections["bad channel"], sections["doctor on a bad channel"])
	expectMatch(t, sections["doctor before"], "^ok +card +wlan0 .mac80211_hwsim. has ad-hoc", "^warn +rfkill", "^exit 0$")
	expectMatch(t, sections["doctor during"], "^ok +daemon .*wlan0 is up.* 1 peer in range", "^ok +others", "^exit 0$")
	expectMatch(t, sections["country after a refusal"], "^country 00")
	expectMatch(t, sections["ocb"], "type outside context of a BSS", `channel 180 \(5900 MHz\), width: 10 MHz`)
	expectMatch(t, sections["stations"], `\Aexit 0`)
	expectMatch(t, sections["clock before"], "^1970$")
	expectMatch(t, sections["clock after"], "^2036$")
	expectMatch(t, sections["status after the jumps"], `"uptime_seconds": ?\d{1,4}[.,]`)
	for _, radio := range guestRadios {
		said := func(what string) string { return sections[radio+" "+what] }
		expectMatch(t, said("before"), "type managed", "^mtu 1500 ")
		expectMatch(t, said("during"), "type IBSS", "ssid broadside", `channel 1 \(2412 MHz\)`,
			"Joined IBSS 02:42:53:49:44:45", "Power save: off", "^mtu 2304 ", "width: 20 MHz,", "^blocked 0 no-ipv6 1$")
		if address := regexp.MustCompile("addr .*").FindString(said("before")); strings.Contains(said("during"), address) {
			t.Errorf("%s kept its own %s", radio, address)
		}
		if said("after") != said("before") {
			t.Errorf("%s was found as\n%s\nand given back as\n%s", radio, said("before"), said("after"))
		}
		if diff := cmp.Diff(want, parseSums(said("files"))); diff != "" {
			t.Errorf("the files of %s (-want +got):\n%s", radio, diff)
		}
		expectLargeFrames(t, radio, said("peers"), said("sent"))
	}
	if t.Failed() {
		t.Log(output)
	}
}

func cutSections(output string) map[string]string {
	sections := map[string]string{}
	for section := range strings.SplitSeq("\n"+output, "\n== ") {
		name, text, _ := strings.Cut(section, "\n")
		sections[name] = text
	}
	return sections
}

// expectRefusalAndDoctorAgree compares the kernel's reading of the regulatory
// database with the doctor's.
func expectRefusalAndDoctorAgree(t *testing.T, refusal, doctor string) {
	t.Helper()
	expectMatch(t, refusal, "channel 13 is not allowed .* US: choose one of 1, 2, .* 11, 36, ", "^exit 1$")
	allowed := regexp.MustCompile(`one of [0-9, ]+`).FindString(refusal)
	expectMatch(t, doctor, "^FAIL +channel +channel 13 is not allowed .* US", allowed+", the same", "^exit 1$")
}

func expectStaticARMv6(t *testing.T, program string) {
	t.Helper()
	f, err := elf.Open(program)
	must.NoError(t, err)
	defer f.Close()
	dynamic := slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC })
	if f.Machine != elf.EM_ARM || dynamic {
		t.Errorf("the program is for %v; dynamically linked: %t", f.Machine, dynamic)
	}
	info, err := buildinfo.ReadFile(program)
	must.NoError(t, err)
	expectMatch(t, info.String(), `\bGOARM=6\b`, `\bCGO_ENABLED=0$`)
}

// guestWork makes the guest's work folder. It divides the data between two providers, one
// for each radio, so that files must move both ways. Two more providers have one file each,
// for later steps.
func guestWork(t *testing.T) (folder string, want sums) {
	t.Helper()
	pub, data := newPublisher(t), navigationData(t)
	names := slices.Sorted(maps.Keys(data))
	work, want := files{"count": []byte(strconv.Itoa(len(data)))}, sums{}
	for _, radio := range guestRadios {
		work[radio+".toml"] = fmt.Appendf(nil, guestConfig, pub.ca.Trust, radio, "")
	}
	work["bad.toml"] = fmt.Appendf(nil, guestConfig, pub.ca.Trust, "wlan0", "country = 'us'\nchannel = 13")
	folder = work.write(t)
	publish := func(name string, content files) {
		provider := pub.issue(pub.ca, name)
		pub.publish(provider, content)
		must.NoError(t, os.CopyFS(filepath.Join(folder, name+".repo"), os.DirFS(provider.Repo)))
		maps.Copy(want, content.sums(name))
	}
	for i, radio := range guestRadios {
		portion := files{}
		for j := i; j < len(names); j += len(guestRadios) {
			portion[names[j]] = data[names[j]]
		}
		publish(radio, portion)
	}
	for _, later := range []string{"recovered", "ocb"} {
		publish(later, files{"news.txt": []byte(strings.Repeat(later, 20_000))})
	}
	return folder, want
}

func parseSums(text string) sums {
	all := sums{}
	for line := range strings.Lines(text) {
		sum, name, _ := strings.Cut(strings.TrimSpace(line), "  ./")
		all[name] = sum
	}
	return all
}

// expectLargeFrames checks the frame size by the kernel's counters as well as by the
// daemon's report: frames of 1,500 bytes cannot average more than that. It counts only
// frames to the peer, because the number of beacons depends on how long the guest takes.
func expectLargeFrames(t *testing.T, radio, peersJSON, counters string) {
	t.Helper()
	var peers status.Peers
	must.NoError(t, json.Unmarshal([]byte(peersJSON), &peers))
	contacts := slices.Concat(peers.Peers, peers.Recent)
	if !slices.ContainsFunc(contacts, func(c status.Contact) bool { return c.FrameSize == 2304 && c.BytesReceived > 0 && c.SignalDBm < 0 }) {
		t.Errorf("%s agreed on frames of 2304 bytes with nobody whose signal it knows: %+v", radio, contacts)
	}
	var bytes, frames int
	_, err := fmt.Sscan(counters, &bytes, &frames)
	must.NoError(t, err)
	t.Logf("%s sent %d bytes in %d frames; contacts: %+v", radio, bytes, frames, contacts)
	const headers = 64 // the most that the 802.11 and LLC headers take
	if bytes <= frames*(1500+headers) {
		t.Errorf("%s sent %d bytes in %d frames, which a 1,500-byte MTU would allow", radio, bytes, frames)
	}
}
