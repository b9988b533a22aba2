package e2e

import (
	"bufio"
	"encoding/json"
	"errors"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

func (w *world) curl(d *testbed.Device, route string, args ...string) *exec.Cmd {
	need.Tools(w.t, "curl")
	return exec.CommandContext(w.ctx, "curl", append([]string{
		"--disable", "--silent", "--no-buffer", "--noproxy", "*", "--unix-socket", d.Socket, "http://localhost" + route,
	}, args...)...)
}

func (w *world) output(cmd *exec.Cmd) string {
	w.t.Helper()
	out, err := cmd.Output()
	must.NoError(w.t, err)
	return string(out)
}

// follow starts a command that does not end by itself. The returned function reads the
// command's output up to the next line that contains all the parts, and returns that line.
func (w *world) follow(cmd *exec.Cmd) (until func(parts ...string) string) {
	out, err := cmd.StdoutPipe()
	must.NoError(w.t, err)
	must.NoError(w.t, cmd.Start())
	w.t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it
	lines := bufio.NewScanner(out)
	return func(parts ...string) string {
		w.t.Helper()
		var passed []string
		for lines.Scan() {
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(lines.Text(), part) }) {
				return lines.Text()
			}
			passed = append(passed, lines.Text())
		}
		w.t.Fatalf("no line with %q in:\n%s", parts, strings.Join(passed, "\n"))
		return ""
	}
}

func warns(code string) func(status.Status) bool {
	return func(s status.Status) bool {
		return slices.ContainsFunc(s.Health, func(w status.Warning) bool { return w.Code == code })
	}
}

func healthy(s status.Status) bool { return len(s.Health) == 0 }

// seededPair returns a running sender that has the content, and a receiver that is not yet started.
func seededPair(t *testing.T, content files) (w *world, sender, receiver *testbed.Device) {
	w = newWorld(t, air.Config{Devices: 2, Rate: rate})
	sender, receiver = w.device(0), w.device(1)
	w.publish(w.maps, content)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	w.start(sender)
	return w, sender, receiver
}

func TestScriptFollowsEventsAndChangesSubscriptions(t *testing.T) {
	t.Parallel()
	w, sender, receiver := seededPair(t, sample)
	hookLog := filepath.Join(w.dir, "told")
	must.NoError(t, receiver.Subscribe("maps/empty"))
	must.NoError(t, receiver.Set("on_update", []string{"sh", "-c", `echo "$BROADSIDE_EVENT $1" >> "$0"`, hookLog}))
	must.NoError(t, os.WriteFile(hookLog, nil, 0o644))
	w.start(receiver)
	event := w.follow(w.curl(receiver, "/v1/events", "--dump-header", "-"))
	event("Content-Type: application/x-ndjson")
	must.NoError(t, w.air.AllInRange())
	event(`"type":"contact_begun"`, sender.Radio.MAC().String())
	event(`"type":"file_updated"`, `"name":"empty"`)

	roads := filepath.Join(receiver.FilesDir(), "maps/uk/roads.pbf")
	expectMatch(t, w.output(w.curl(receiver, "/v1/subscriptions", "--data", `{"pattern": "maps/uk"}`)), `"changed":true`)
	event(`"type":"file_updated"`, `"path":"`+roads+`"`, `"size":300000`)
	hook := w.follow(exec.CommandContext(w.ctx, "tail", "-n", "+1", "-f", hookLog))
	hook("file_updated " + roads)
	expectMatch(t, w.output(w.curl(receiver, "/metrics")), `^broadside_files\{state="complete"\} 2$`, `^broadside_radio_up 1$`,
		`^# TYPE broadside_received_bytes_total counter\nbroadside_received_bytes_total 300\d\d\d$`)
	w.stop(sender)
	event(`"type":"contact_ended"`, `"files_received":2`)

	receiver.Kill()
	w.start(receiver)
	expectMatch(t, w.output(w.curl(receiver, "/v1/subscriptions")), `"subscriptions":\["maps/empty","maps/uk"\],"configured":\["maps/empty"\]`)
	expectMatch(t, w.output(w.curl(receiver, "/v1/subscriptions?pattern=maps/empty", "--request", "DELETE", "--include")), " 409 ", "configuration file")
	expectMatch(t, w.run(receiver, "unsubscribe", "maps/uk"), `Removed 1 file \(300.0 kB\)`)
	hook("file_removed " + roads)
	w.awaitFiles(receiver, files{"empty": nil}.sums("maps"))
}

func TestReloadTakesAGoodFileAndOutlastsABadOne(t *testing.T) {
	t.Parallel()
	w, _, receiver := seededPair(t, sample)
	must.NoError(t, receiver.Set("trust", []string{w.newCA("other").Trust}))
	must.NoError(t, receiver.Subscribe())
	w.start(receiver)
	must.NoError(t, w.air.AllInRange())
	w.await(receiver, "a refusal", func(s status.Status) bool { return s.Counters.Refused["untrusted_provider"] > 0 })
	must.NoError(t, receiver.Set("trust", []string{w.ca.Trust}))
	must.NoError(t, receiver.Subscribe("maps"))
	must.NoError(t, receiver.Signal(syscall.SIGHUP))
	w.awaitFiles(receiver, sample.sums("maps"))

	event := w.follow(w.curl(receiver, "/v1/events", "--dump-header", "-"))
	event("200 OK")
	must.NoError(t, receiver.Set("subscribe", []string{"maps/../x"}))
	must.NoError(t, receiver.Signal(syscall.SIGHUP))
	event(`"type":"health_changed"`, `"code":"config_invalid"`)
	expectMatch(t, w.run(receiver, "status"), `Warning: .*broadside.toml:\d+: subscribe`)
	expectMatch(t, w.output(w.curl(receiver, "/v1/subscriptions")), `"subscriptions":\["maps"\]`)

	must.NoError(t, receiver.Subscribe("maps"))
	must.NoError(t, receiver.Set("radio.channel", 6))
	must.NoError(t, receiver.Signal(syscall.SIGHUP))
	event(`"code":"restart_needed"`, "radio.channel")
	must.NoError(t, receiver.Set("radio.channel", 1))
	must.NoError(t, receiver.Signal(syscall.SIGHUP))
	event(`"health":[]`)
	w.stop(receiver)
}

func TestVerifyFindsCorruptionAndAPeerRepairsIt(t *testing.T) {
	t.Parallel()
	w, sender, receiver := syncedPair(t)
	expectMatch(t, w.run(receiver, "verify"), "^3 files sound, 0 damaged")
	w.stop(sender) // otherwise the scrub might get the file repaired before verify runs
	must.NoError(t, os.WriteFile(filepath.Join(receiver.FilesDir(), "maps/uk/roads.pbf"), generate("corrupt", 300_000), 0o644))
	_, err := receiver.Run(w.ctx, "verify")
	expectFailure(t, err, "maps/uk/roads.pbf: missing")
	w.start(sender)
	w.awaitFiles(receiver, sample.sums("maps"))
}

func TestWhatDoesNotFitIsReportedAndComesLater(t *testing.T) {
	t.Parallel()
	small := files{"cameras.ov2": sample["cameras.ov2"]}
	all := files{"cameras.ov2": sample["cameras.ov2"], "map": generate("map", 3e6)}
	w, _, receiver := seededPair(t, all)
	must.NoError(t, os.Mkdir(receiver.StoreDir(), 0o755))
	must.NoError(t, syscall.Mount("tmpfs", receiver.StoreDir(), "tmpfs", 0, "size=8m"))
	t.Cleanup(func() { must.NoError(t, syscall.Unmount(receiver.StoreDir(), syscall.MNT_DETACH)) })
	must.NoError(t, receiver.Set("store.quota", "3 MB"))
	must.NoError(t, receiver.Set("store.reserve", "6 MB"))
	w.start(receiver)
	must.NoError(t, w.air.AllInRange())
	w.await(receiver, "a warning", warns("store_full"))
	w.awaitFiles(receiver, small.sums("maps"))
	expectMatch(t, w.run(receiver, "status"), `no room for maps/map \(3.0 MB\) within the quota of 3.0 MB`)
	expectMatch(t, w.run(receiver, "files"), `^maps/map .* wanted, no room for 3.0 MB$`)

	reload := func(key, value string, done func(status.Status) bool) {
		must.NoError(t, receiver.Set(key, value))
		must.NoError(t, receiver.Signal(syscall.SIGHUP))
		w.await(receiver, key, done)
	}
	reload("store.quota", "none", func(s status.Status) bool { return s.Store.QuotaBytes == 0 })
	expectMatch(t, w.run(receiver, "status"), "on the disk, of which 6.0 MB must stay free")
	reload("store.reserve", "4 MB", healthy)
	w.awaitFiles(receiver, all.sums("maps"))

	// Unsubscribing is the way out of a disk that something else has filled.
	must.NoError(t, receiver.Subscribe("maps/cameras.ov2"))
	reload("store.reserve", "1 MB", func(s status.Status) bool { return s.Store.ReserveBytes == 1e6 })
	long := "maps/" + strings.Repeat("x", 500)
	for i := range 9 { // so that the list cannot fit in the journal's last page
		w.run(receiver, "subscribe", long+strconv.Itoa(i))
	}
	w.run(receiver, "subscribe", "maps/map")
	if err := os.WriteFile(filepath.Join(receiver.StoreDir(), "filler"), make([]byte, 8<<20), 0o644); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk is not full: %v", err)
	}
	expectMatch(t, w.run(receiver, "unsubscribe", "maps/map"), `Removed 1 file \(3.0 MB\)`)
}

func TestWatchShowsProgressAndTimeLeft(t *testing.T) {
	t.Parallel()
	w, _, receiver := seededPair(t, files{"map": generate("map", 20e6)})
	must.NoError(t, w.air.SetRate(2)) // so slow that the transfer outlasts the test
	w.start(receiver)
	line := w.follow(exec.CommandContext(w.ctx, string(w.program), "status", "--watch", "--config", receiver.ConfigFile()))
	line("Health:")
	must.NoError(t, w.air.AllInRange())
	expectMatch(t, line("Getting:", "left"), `^Getting: maps/map \[[#-]{10}\] \d+% of 20.0 MB, [\d.]+ k?B/s, \w+ left$`)
	var s status.Status
	asJSON := w.follow(exec.CommandContext(w.ctx, string(w.program), "status", "--watch", "--json", "--config", receiver.ConfigFile()))
	must.NoError(t, json.Unmarshal([]byte(asJSON(`"transfers":[{`)), &s))
	if s.Transfers[0].Size != 20e6 || s.Files.MissingBytes == 0 {
		t.Errorf("got %+v", s)
	}
	w.stop(receiver)
	line("Waiting for the daemon")
	w.start(receiver)
	line("Radio:")
}

func TestDaemonKeepsSystemdInformed(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 1, Rate: rate})
	d, path := w.device(0), filepath.Join(w.dir, "notify")
	manager, err := net.ListenPacket("unixgram", path)
	must.NoError(t, err)
	defer manager.Close()
	deadline, _ := w.ctx.Deadline()
	must.NoError(t, manager.SetReadDeadline(deadline))
	hear := func(start string) {
		t.Helper()
		for buf, n := make([]byte, 1000), 0; !strings.HasPrefix(string(buf[:n]), start); must.NoError(t, err) {
			n, _, err = manager.ReadFrom(buf)
		}
	}
	d.Env = []string{"NOTIFY_SOCKET=" + path, "WATCHDOG_USEC=" + strconv.Itoa(4e6)}
	w.start(d)
	hear("READY=1")
	hear("STATUS=Health: good")
	hear("WATCHDOG=1")
	hear("WATCHDOG=1")
	must.NoError(t, d.Signal(syscall.SIGHUP))
	hear("RELOADING=1\nMONOTONIC_USEC=")
	hear("READY=1")
	must.NoError(t, d.Signal(syscall.SIGTERM))
	hear("STOPPING=1")
}

func TestWaitingUpdatesReachTheHookAfterAKill(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 1, Rate: rate})
	d, hookLog := w.device(0), filepath.Join(w.dir, "told")
	must.NoError(t, os.WriteFile(hookLog, nil, 0o644))
	hook := w.follow(exec.CommandContext(w.ctx, "tail", "-n", "+1", "-f", hookLog))
	// The hook's first run lasts as long as the daemon, so the other updates have to wait.
	must.NoError(t, d.Set("on_update", []string{"sh", "-c", `echo busy >> "$0"; exec tail --pid $PPID -f /dev/null`, hookLog}))
	w.start(d)
	w.publish(w.maps, sample)
	must.NoError(t, d.Import(w.ctx, w.maps))
	hook("busy")
	d.Kill()

	must.NoError(t, d.Set("on_update", []string{"sh", "-c", `echo "$BROADSIDE_EVENT $BROADSIDE_NAME" >> "$0"`, hookLog}))
	w.start(d)
	var got []string
	for range sample {
		got = append(got, strings.TrimPrefix(hook("file_"), "file_updated "))
	}
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(maps.Keys(sample))) {
		t.Errorf("it was told of %q", got)
	}
	expectMatch(t, w.output(w.curl(d, "/v1/status")), `"sources":\[\],"modes":\{\}`)
	expectMatch(t, w.output(w.curl(d, "/v1/verify", "--request", "POST")), `"faults":\[\]`)
}
