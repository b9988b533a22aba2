package e2e

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/mode/ndn"
	"broadside/internal/mode/ndn/group"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

//go:embed testdata/ndnts.mjs
var ndntsProgram []byte

const ndntsVersion = "0.0.20250307"

// installNDNts installs NDNts, an independent implementation of NDN, and returns the path of
// a test application that uses it.
func installNDNts(t *testing.T) string {
	need.Root(t) // without root the test cannot run, so skip the download too
	need.Tools(t, "node", "npm")
	dir := t.TempDir()
	args := []string{"install", "--save-exact", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund", "--prefix", dir}
	for part := range strings.FieldsSeq("packet node-transport endpoint segmented-object nfdmgmt rdr") {
		args = append(args, "@ndn/"+part+"@"+ndntsVersion)
	}
	if out, err := exec.CommandContext(t.Context(), "npm", args...).CombinedOutput(); err != nil {
		t.Fatalf("npm: %v\n%s", err, out)
	}
	must.NoError(t, os.WriteFile(filepath.Join(dir, "ndnts.mjs"), ndntsProgram, 0o644))
	return filepath.Join(dir, "ndnts.mjs")
}

// ndnDevice subscribes to nothing unless it is told to, so that no file comes by raw sync.
func (w *world) ndnDevice(i int, settings ...any) *testbed.Device {
	return w.set(w.set(w.device(i), "subscribe", []string{}, "ndn.enabled", true, "ndn.probe_interval", "1s"), settings...)
}

func groupIn(s status.Status) group.State {
	var d ndn.Detail
	_ = json.Unmarshal(s.Modes["ndn"].Detail, &d) // empty until the mode runs
	return d.Groups[air.Interface]
}

func (w *world) awaitRoute(d *testbed.Device, prefix string, present bool) {
	w.t.Helper()
	w.await(d, fmt.Sprint("a route to ", prefix, " to be there: ", present), func(status.Status) bool {
		table, err := status.GetJSON[ndn.Table](w.ctx, d.Client, ndn.RoutesPath)
		return err == nil && strings.Contains(fmt.Sprint(table), "{"+prefix+" ") == present
	})
}

func TestNDNtsWorksThroughTheGroupOwner(t *testing.T) {
	t.Parallel()
	app, data := installNDNts(t), navigationData(t)
	name := ""
	for other, content := range data {
		if len(content) < 1_000_000 && len(content) > len(data[name]) {
			name = other
		}
	}
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, air.Config{Devices: 4, Rate: rate, IP: true, MTU: map[int]int{0: 1500, 1: 1500, 2: 1500, 3: 1500}})
			asker := w.ndnDevice(0, "ndn.transport", transport)
			owner := w.ndnDevice(1, "ndn.transport", transport)
			holder := w.ndnDevice(2, "ndn.transport", transport, "subscribe", []string{"*"})
			passerBy := &testbed.Device{Radio: w.air.Device(3)}
			w.publish(w.maps, files{name: data[name]})
			must.NoError(t, holder.Import(w.ctx, w.maps))
			must.NoError(t, w.air.InRange(air.Pair{0, 1}, air.Pair{1, 2}, air.Pair{1, 3}))
			w.start(asker, owner, holder)
			w.await(owner, "both members", func(s status.Status) bool { return groupIn(s).Role == "owner" && len(groupIn(s).Peers) == 2 })
			w.awaitRoute(asker, "/broadside/maps", true)

			local, near := "node "+app+" "+transport+" 127.0.0.1 ", "node "+app+" "+transport+" "+owner.Radio.Addr().String()+" "
			want := fmt.Sprintf(`/54=%%01 %x$`, sha256.Sum256(data[name]))
			expectMatch(t, w.shell(asker, local+"fetch /broadside/maps/"+name), want)
			expectMatch(t, w.shell(passerBy, near+"fetch /broadside/maps/"+name), want)
			expectMatch(t, w.shell(passerBy, near+"list"), `^/8=broadside/8=maps$`)
			expectMatch(t, w.shell(passerBy, near+"register /mine"), `^403$`)

			_, err := holder.Radio.Start(exec.Command("node", app, transport, "127.0.0.1", "produce", "/demo"))
			must.NoError(t, err)
			w.awaitRoute(asker, "/demo", true)
			expectMatch(t, w.shell(asker, "node "+app+" unix "+filepath.Join(filepath.Dir(asker.Socket), "ndn.sock")+" consume /demo/1"), `^6000$`)
			holder.Kill()
			w.awaitRoute(asker, "/demo", false)
			w.stop(asker, owner)
		})
	}
}

func TestNDNGetChecksTheSignatureAndOutlastsTheOwner(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate, IP: true})
	owner, asker, holder := w.ndnDevice(0), w.ndnDevice(1), w.ndnDevice(2, "subscribe", []string{"*"})
	content := files{"uk/a map.bin": generate("map", 1_000_000)}
	w.publish(w.maps, content)
	must.NoError(t, holder.Import(w.ctx, w.maps))
	w.expectCommandFails(asker, "the daemon is not running", "ndn", "get", "maps/x")
	must.NoError(t, w.air.AllInRange())
	w.start(owner, asker, holder)
	w.awaitRoute(asker, "/broadside/maps", true)
	if got := w.run(asker, "ndn", "get", "/broadside/maps/uk/a%20map.bin"); got != string(content["uk/a map.bin"]) {
		t.Errorf("%d other bytes came", len(got))
	}
	out := filepath.Join(t.TempDir(), "out")
	w.expectCommandFails(asker, "neither this device nor a neighbour has it", "ndn", "get", "--out", out, "maps/absent")
	w.expectCommandFails(asker, "exit status 2", "ndn", "get", "/other/name")

	owner.Kill()
	w.await(holder, "a new owner", func(s status.Status) bool { return groupIn(s).Owner == asker.Radio.Addr() })
	w.awaitRoute(asker, "/broadside/maps", true)
	expectMatch(t, w.run(asker, "ndn", "routes"), `^/broadside/maps +udp 192.0.2.3:6363 +10$`)
	w.set(asker, "trust", []string{w.newCA("other").Trust})
	w.expectCommandFails(asker, "not under a trusted CA", "ndn", "get", "--out", out, "maps/uk/a map.bin")
	if left := sumsOnDisk(t, filepath.Dir(out)); len(left) > 0 {
		t.Errorf("failures have left %v", left)
	}
	w.set(asker, "trust", []string{w.ca.Trust})
	w.run(asker, "ndn", "get", "--out", out, "maps/uk/a map.bin")
	if got, err := os.ReadFile(out); !bytes.Equal(got, content["uk/a map.bin"]) {
		t.Errorf("%d other bytes came: %v", len(got), err)
	}
	w.stop(asker, holder)
}

// BenchmarkNDNGet fetches from a member through the owner, or from the owner itself.
func BenchmarkNDNGet(b *testing.B) {
	const size = 5_000_000
	for _, hops := range []int{1, 2} {
		for _, loss := range []float64{0, 0.1} {
			b.Run(fmt.Sprintf("%d hops, %g%% loss", hops, 100*loss), func(b *testing.B) {
				w := newWorld(b, air.Config{Devices: 3, Rate: rate, IP: true})
				asker, owner, member := w.ndnDevice(1), w.ndnDevice(0), w.ndnDevice(2)
				holder := w.set([]*testbed.Device{owner, member}[hops-1], "subscribe", []string{"*"})
				w.publishLarge(size)
				must.NoError(b, holder.Import(w.ctx, w.maps))
				must.NoError(b, w.air.AllInRange())
				w.start(asker, owner, member)
				w.awaitRoute(asker, "/broadside/maps", true)
				must.NoError(b, w.air.SetFaults(air.Faults{Loss: loss}))
				for b.Loop() {
					w.run(asker, "ndn", "get", "maps/large.bin")
				}
				b.ReportMetric(float64(b.N)*size*8/1e6/b.Elapsed().Seconds(), "Mbit/s")
			})
		}
	}
}
