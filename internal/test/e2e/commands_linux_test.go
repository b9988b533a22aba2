package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

var sample = files{"uk/roads.pbf": generate("roads", 300_000), "cameras.ov2": generate("cameras", 1000), "empty": nil}

// syncedPair returns two running devices that both have the sample files. The sender imports
// them while it is running and already in range of the receiver.
func syncedPair(t *testing.T) (w *world, sender, receiver *testbed.Device) {
	t.Helper()
	w = newWorld(t, air.Config{Devices: 2, Rate: rate})
	sender, receiver = w.device(0), w.device(1)
	w.start(sender, receiver)
	must.NoError(t, w.air.AllInRange())
	w.await(receiver, "a peer", func(s status.Status) bool { return s.Peers == 1 })
	w.publish(w.maps, sample)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	w.awaitFiles(receiver, sample.sums("maps"))
	return w, sender, receiver
}

func (w *world) run(d *testbed.Device, args ...string) string {
	w.t.Helper()
	out, err := d.Run(w.ctx, args...)
	must.NoError(w.t, err)
	return out
}

func expectMatch(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("want %q in:\n%s", pattern, text)
		}
	}
}

func expectFailure(t *testing.T, err error, patterns ...string) {
	t.Helper()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 {
		t.Fatalf("want exit status 1, got %v", err)
	}
	expectMatch(t, err.Error(), patterns...)
}

func TestCommandOutputForPeople(t *testing.T) {
	t.Parallel()
	w, sender, receiver := syncedPair(t)
	listing := []string{`^maps/uk/roads\.pbf +1 .* complete$`, `^maps/cameras\.ov2 +1 .* complete$`, `^maps/empty +1 .* complete$`}
	expectMatch(t, w.run(receiver, "status"), "wlan0 is up, "+receiver.Radio.MAC().String()+", MTU 2304",
		"1 in range", "3 complete, 0 partial, 0 wanted", `^Health: +good$`)
	expectMatch(t, w.run(receiver, "files"), listing...)
	expectMatch(t, w.run(receiver, "peers"), "^"+sender.Radio.MAC().String()+" +in range .* 2304 ")

	w.stop(sender)
	w.await(receiver, "its peer to go", alone)
	expectMatch(t, w.run(receiver, "peers"), "^"+sender.Radio.MAC().String()+" .* ago ")

	w.stop(receiver)
	if _, err := os.Lstat(receiver.Socket); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the socket outlasted a clean exit: %v", err)
	}
	expectMatch(t, w.run(receiver, "files"), listing...)
	_, err := receiver.Run(w.ctx, "status")
	expectFailure(t, err, "not running", "broadside run")
}

func TestCommandAndSocketOutputForScripts(t *testing.T) {
	t.Parallel()
	w, sender, receiver := syncedPair(t)
	for name, ask := range map[string]func(route string) string{
		"--json": func(route string) string { return w.run(receiver, route, "--json") },
		"curl": func(route string) string {
			return w.output(w.curl(receiver, "/v1/"+route, "--fail"))
		},
	} {
		// The field names are spelled out here again, because scripts depend on them.
		var got struct {
			Peers int
			Bytes struct{ Received int }
			Files struct{ Complete int }
		}
		must.NoError(t, json.Unmarshal([]byte(ask("status")), &got))
		const content, catalogue = 301_000, 1000 // content is exact, and catalogue is an upper bound
		if extra := got.Bytes.Received - content; got.Peers != 1 || got.Files.Complete != 3 || extra < 0 || extra > catalogue {
			t.Errorf("%s: the status is %+v", name, got)
		}

		var list struct {
			Files []struct{ Provider, Name, SHA256 string }
		}
		must.NoError(t, json.Unmarshal([]byte(ask("files")), &list))
		listed := sums{}
		for _, f := range list.Files {
			listed[f.Provider+"/"+f.Name] = f.SHA256
		}
		if diff := cmp.Diff(sample.sums("maps"), listed); diff != "" {
			t.Errorf("%s: the files (-want +got):\n%s", name, diff)
		}

		type contact struct{ Address string }
		var peers struct{ Peers []contact }
		must.NoError(t, json.Unmarshal([]byte(ask("peers")), &peers))
		if !slices.Equal(peers.Peers, []contact{{sender.Radio.MAC().String()}}) {
			t.Errorf("%s: the peers are %+v", name, peers)
		}
	}
	w.stop(sender, receiver)
}

func TestSecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	w, sender, receiver := syncedPair(t)
	_, err := receiver.Run(w.ctx, "run")
	expectFailure(t, err, regexp.QuoteMeta(receiver.StoreDir())+".*in use by another broadside process", "Stop that process")

	// The first daemon still has its socket and its store.
	update := files{"uk/roads.pbf": []byte(strings.Repeat("new road\n", 1000)), "cameras.ov2": sample["cameras.ov2"], "empty": nil}
	w.publish(w.maps, update)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	w.awaitFiles(receiver, update.sums("maps"))
	w.stop(sender, receiver)
}
