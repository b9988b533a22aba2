package compat

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// filesOutput is the fixture of `broadside files`. It also serves as the record of what the
// frozen store holds.
const filesOutput = "commands/files.json"

func TestCommandsKeepTheirOutput(t *testing.T) {
	eachRelease(t, func(_ *testing.T, w workspace) { w.expectShapes("commands", commandOutput(w)) })
}

func TestRoutesKeepTheirAnswers(t *testing.T) {
	eachRelease(t, func(_ *testing.T, w workspace) { w.expectShapes("routes", routeOutput(w)) })
}

// expectShapes compares each fixture in a folder with what this build gives in its place.
func (w workspace) expectShapes(folder string, now map[string][]byte) {
	frozen := workspace{t: w.t, dir: w.release}.tree(folder)
	if len(frozen) == 0 {
		w.t.Fatalf("%s has no fixtures", folder)
	}
	for name, was := range frozen {
		name = folder + "/" + name
		if lost := lostShapes(name, was, now[name]); len(lost) > 0 {
			w.t.Errorf("%s has lost %q:\n%s", name, lost, now[name])
		}
	}
}

func TestEveryRouteIsFrozen(t *testing.T) {
	for _, route := range routes(t) {
		if len(must.Get(filepath.Glob("testdata/v*/"+routeFile(route)+".*"))) == 0 {
			t.Errorf("no release has a fixture of %s: ask for it in routeOutput, and freeze", route)
		}
	}
}

// routeFile returns the name of the fixture of a request such as "GET /v1/status", without its extension.
func routeFile(request string) string {
	route, _, _ := strings.Cut(request, "?")
	return "routes/" + strings.NewReplacer(" /", "-", "/", "-").Replace(route)
}

func commandOutput(w workspace) map[string][]byte {
	w.write("log.csv", []byte("vehicle,time,x,y\na,0,0,0\nb,0,50,0\nc,0,90,0\na,60,0,0\nb,60,50,0\nc,60,90,0\n"))
	const world = " --runs 2 --size 1MB --infostation 0,10 --columns x=3,y=4 log.csv"
	out := map[string][]byte{
		filesOutput:              w.run("broadside files --json --config store.toml"),
		"commands/sim-run.json":  w.run("broadside-sim run --seeds 1 --json -" + world),
		"commands/sim-run.csv":   w.run("broadside-sim run --seeds 1 --csv -" + world),
		"commands/sim-plan.json": w.run("broadside-sim plan --json" + world),
	}
	w.start("store", directly).await("GET /v1/status", "radio_missing")
	for _, command := range []string{"status", "peers"} {
		out["commands/"+command+".json"] = w.run("broadside " + command + " --json --config store.toml")
	}
	return out
}

// routeOutput returns the answer of each route, and the output of the commands that need a mode to run.
func routeOutput(w workspace) map[string][]byte {
	w.enableModes("store")
	d := w.start("store", directly)
	out := map[string][]byte{}
	keep := func(request, body string) {
		lines := slices.Collect(bytes.Lines(d.ask(request, body, http.StatusOK)))
		out[routeFile(request)+".json"] = lines[len(lines)-1] // only the last line, because the number of progress lines depends on timing
	}
	d.await("GET /v1/status", "radio_missing")
	d.await("GET /v1/ndn/routes", "prefix")
	for _, request := range []string{"GET /v1/files", "GET /v1/peers", "GET /v1/subscriptions", "GET /v1/ndn/routes"} {
		keep(request, "")
	}
	out["routes/error.json"] = d.ask("POST /v1/subscriptions", "", http.StatusBadRequest)

	d.await("POST /v1/cal/list", "recordings")
	keep("POST /v1/cal/put?name=trip.log&wait=0s", "a trip")
	keep("POST /v1/cal/list", "")
	keep("POST /v1/cal/get?name=van/unknown", "")
	keep("POST /v1/erra/send?to=192.0.2.1&portion=1000", "") // answers with an error, because the device is on no network
	origin := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
		rw.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprintln(rw, `{"document": "as its origin sent it"}`)
	}))
	defer origin.Close()
	keep("GET /v1/webshare/get?max_age=60&url="+origin.URL, "")
	d.await("POST /v1/webshare/list", origin.URL)
	keep("POST /v1/webshare/list", "")
	for _, command := range []string{"cal list", "erra nodes", "ndn routes", "webshare list"} {
		out["routes/"+strings.ReplaceAll(command, " ", "-")+".json"] = w.run("broadside " + command + " --json --config store.toml")
	}

	events := d.send("GET /v1/events", "")
	defer events.Body.Close()
	keep("POST /v1/subscriptions", `{"pattern": "`+removed+`"}`)
	d.reload("store", append(w.read("store.toml"), "sources = [\"./repo\"]\n"...))
	out["routes/GET-v1-status.json"] = d.await("GET /v1/status", "success_age_seconds")
	out["routes/GET-metrics.txt"] = d.ask("GET /metrics", "", http.StatusOK)
	keep("DELETE /v1/subscriptions?pattern="+removed, "")
	d.reload("store", append(w.read("store.toml"), "a mistake\n"...))
	out["routes/GET-v1-events.json"] = readEvents(w.t, events.Body, "file_updated", "file_removed", "health_changed")

	w.write("store/files/"+withTree, make([]byte, len(w.read("source/"+withTree))))
	keep("POST /v1/verify", "")
	return out
}

// readEvents returns the first event of each type.
func readEvents(t *testing.T, stream io.Reader, types ...string) []byte {
	found := map[string][]byte{}
	for lines := bufio.NewScanner(stream); len(found) < len(types); {
		more := lines.Scan()
		if !more {
			t.Fatalf("of the events %q, only %q came: %v", types, slices.Sorted(maps.Keys(found)), lines.Err())
		}
		for _, name := range types {
			if found[name] == nil && strings.Contains(lines.Text(), `"type":"`+name+`"`) {
				found[name] = []byte(lines.Text() + "\n")
			}
		}
	}
	var all []byte
	for _, name := range types {
		all = append(all, found[name]...)
	}
	return all
}
