package e2e

import (
	"crypto/sha256"
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/hwsim"
	"broadside/internal/test/rig/need"
)

//go:embed testdata/modes.sh
var modesScript string

const modesConfig = `[ip]
address = %q
[tcp]
enabled = true
[cal]
enabled = %t
role = %q
dir = "%[4]s/cal"
credential = "%[3]s.key"
[erra]
enabled = true
inbox = "%[4]s/erra"
`

// The first device is a depot with a map, and the second is a van. The third has another
// EtherType, and so gets the map by TCP. The test is not parallel, because a guest that is
// short of CPU time spends most of it on beacons.
func TestRawSyncAndThreeModesUseOneRadio(t *testing.T) {
	pub, content := newPublisher(t), files{"map": generate("map", 600_000)}
	pub.publish(pub.maps, content)
	work := files{"clip": generate("clip", 300_000), "letter": generate("letter", 200_000)}
	for i, d := range []struct{ address, role, name, radio string }{
		{"192.168.49.1", "consumer", "depot", ""}, {"auto", "producer", "van", ""}, {"192.168.49.3", "both", "", "ethertype = 0x88B6"},
	} {
		card := fmt.Sprint("wlan", i)
		work[card+".toml"] = fmt.Appendf(fmt.Appendf(nil, guestConfig, pub.ca.Trust, card, d.radio), modesConfig, d.address, d.name != "", d.role, card)
		if d.name != "" {
			secret, err := os.ReadFile(pub.credential("ca", d.role, d.name))
			must.NoError(t, err)
			work[d.role+".key"] = secret
		}
	}
	work["wlan2.toml"] = append(work["wlan2.toml"], "[ndn]\nenabled = true\ninterfaces = ['wlan3']\n"...)
	folder := work.write(t)
	must.NoError(t, os.CopyFS(filepath.Join(folder, "maps.repo"), os.DirFS(pub.maps.Repo)))
	output := hwsim.Guest{
		Arch: hwsim.ARMHF, Radios: 4, Script: modesScript,
		Files: map[string]string{"/bin/broadside": need.Binary(t, hwsim.ARMHF.GoEnv()...), "/work": folder},
	}.MustRun(t)

	sections := cutSections(output)
	expectMatch(t, sections["delivered"], fmt.Sprintf(`\A%x\n%x$`, sha256.Sum256(work["clip"]), sha256.Sum256(work["letter"])))
	for card, overTCP := range map[string]bool{"wlan1": false, "wlan2": true} {
		var s status.Status
		must.NoError(t, json.Unmarshal([]byte(sections[card+" status"]), &s))
		if !maps.Equal(parseSums(sections[card+" files"]), content.sums("maps")) || s.Radio.Mode != "ibss" || len(s.Health) > 0 ||
			overTCP && byTCP(s) < 600_000 || !overTCP && s.Counters.FramesReceived < 200 {
			t.Errorf("%s: %+v", card, s)
		}
	}
	if t.Failed() {
		t.Log(output)
	}
}
