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

// syncedPair imports into a daemon that is running and has its peer in range
// already, and returns once the peer has the files.
func syncedPair(t *testing.T) (w *world, giver, taker *testbed.Device) {
	t.Helper()
	w = newWorld(t, air.Config{Devices: 2, Rate: rate})
	giver, taker = w.device(0), w.device(1)
	w.start(giver, taker)
	must.NoError(t, w.air.AllInRange())
	w.await(taker, "a peer", func(s status.Status) bool { return s.Peers == 1 })
	w.publish(w.maps, sample)
	must.NoError(t, giver.Import(w.ctx, w.maps))
	w.awaitFiles(taker, sample.sums("maps"))
	return w, giver, taker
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

func TestCommandsTellPeople(t *testing.T) {
	t.Parallel()
	w, giver, taker := syncedPair(t)
	listing := []string{`^maps/uk/roads\.pbf +1 .* complete$`, `^maps/cameras\.ov2 +1 .* complete$`, `^maps/empty +1 .* complete$`}
	expectMatch(t, w.run(taker, "status"), "wlan0 is up, "+taker.Radio.MAC().String()+", MTU 2304",
		"1 in range", "3 complete, 0 partial, 0 wanted", `^Health: +good$`)
	expectMatch(t, w.run(taker, "files"), listing...)
	expectMatch(t, w.run(taker, "peers"), "^"+giver.Radio.MAC().String()+" +in range .* 2304 ")

	w.stop(giver)
	w.await(taker, "its peer to go", alone)
	expectMatch(t, w.run(taker, "peers"), "^"+giver.Radio.MAC().String()+" .* ago ")

	w.stop(taker)
	if _, err := os.Lstat(taker.Socket); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the socket outlasted a clean exit: %v", err)
	}
	expectMatch(t, w.run(taker, "files"), listing...)
	_, err := taker.Run(w.ctx, "status")
	expectFailure(t, err, "not running", "broadside run")
}

func TestCommandsAndSocketTellScripts(t *testing.T) {
	t.Parallel()
	w, giver, taker := syncedPair(t)
	for name, ask := range map[string]func(route string) string{
		"--json": func(route string) string { return w.run(taker, route, "--json") },
		"curl": func(route string) string {
			return w.output(w.curl(taker, "/v1/"+route, "--fail"))
		},
	} {
		// The names are spelled out again, since scripts are written against them.
		var got struct {
			Peers int
			Bytes struct{ Received int }
			Files struct{ Complete int }
		}
		must.NoError(t, json.Unmarshal([]byte(ask("status")), &got))
		const content, catalogue = 301_000, 1000 // the second is a bound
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
		if !slices.Equal(peers.Peers, []contact{{giver.Radio.MAC().String()}}) {
			t.Errorf("%s: the peers are %+v", name, peers)
		}
	}
	w.stop(giver, taker)
}

func TestSecondDaemonIsTurnedAway(t *testing.T) {
	t.Parallel()
	w, giver, taker := syncedPair(t)
	_, err := taker.Run(w.ctx, "run")
	expectFailure(t, err, regexp.QuoteMeta(taker.StoreDir())+".*in use by another broadside process", "Stop that process")

	// The first has kept its socket and its store.
	update := files{"uk/roads.pbf": []byte(strings.Repeat("new road\n", 1000)), "cameras.ov2": sample["cameras.ov2"], "empty": nil}
	w.publish(w.maps, update)
	must.NoError(t, giver.Import(w.ctx, w.maps))
	w.awaitFiles(taker, update.sums("maps"))
	w.stop(giver, taker)
}
