package compat

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

var freezeAs = flag.String("freeze", "", "make testdata/`vN` from this build")

// These are the names of what the archive holds, besides the store "store" and its "store.toml".
const (
	caDir      = "test-only-ca"
	mapsKey    = "test-only-maps.key"
	retiredKey = "test-only-maps-retired.key"
	// oldRepo is a copy of "repo" from before its last publishes and its revocation.
	oldRepo = "old-repo"

	// These are the published files, as they are named below "source" and in a store.
	patched   = "maps/roads.txt"
	withdrawn = "maps/closed.txt"
	revoked   = "cameras/list.csv"
	removed   = "fuel/old.txt"
	withTree  = "tiles/large.bin"
	bigPart   = "tiles/half.bin"  // the store has its start, and its tree
	smallPart = "tiles/holes.bin" // the store has some blocks, which only the vector records

	noInterface = "absent0"
)

const warning = "The keys here were made for tests and are public. Never let a device trust this CA.\n"

func TestFreeze(t *testing.T) {
	if *freezeAs != "" {
		must.NoError(t, freeze(t, "testdata", *freezeAs))
		return
	}
	dir := t.TempDir()
	must.NoError(t, os.Mkdir(filepath.Join(dir, "v1"), 0o755))
	if err := freeze(t, dir, "v1"); !errors.Is(err, fs.ErrExist) {
		t.Errorf("freezing over a release: %v", err)
	}
}

func freeze(t *testing.T, dir, name string) error {
	dir = filepath.Join(dir, name)
	if !regexp.MustCompile(`^v[0-9]+$`).MatchString(name) {
		return fmt.Errorf("%q is not a name such as v2", name)
	} else if _, err := os.Lstat(dir); err == nil {
		return fmt.Errorf("%s: %w, and what was released is never made again; take the next number", dir, fs.ErrExist)
	}
	need.Root(t)
	w := newWorkspace(t)
	w.makeRepository()
	w.makeStore()
	made := map[string][]byte{diskFile: must.Get(pack(w.dir)), configFile: must.Get(os.ReadFile("testdata/" + configFile))}
	w.write(configFile, made[configFile])
	made[checkedFile] = w.run("broadside config check --config " + configFile)

	archive := filepath.Join(t.TempDir(), diskFile)
	must.NoError(t, os.WriteFile(archive, made[diskFile], 0o644))
	for name, record := range map[string]func(workspace) map[string][]byte{"frames": recordFrames, "commands": commandOutput, "routes": routeOutput, "radio": radioOutput} {
		done := false
		t.Run(name, func(t *testing.T) {
			w := newWorkspace(t)
			must.NoError(t, unpack(archive, w.dir))
			for name, content := range record(w) {
				made[name] = bytes.ReplaceAll(content, []byte(w.dir), []byte("/srv/broadside"))
			}
			done = true
		})
		if !done || t.Failed() {
			return fmt.Errorf("nothing is written, as the %s could not be recorded", name)
		}
	}
	for name, content := range made {
		workspace{t: t, dir: dir}.write(name, content)
	}
	return nil
}

// repeatingBytes returns random bytes that repeat after period, so that a large file takes
// little room in the archive.
func repeatingBytes(size, period int) []byte {
	b := make([]byte, period)
	must.Get(rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(b))
	return bytes.Repeat(b, size/period+1)[:size]
}

func (w workspace) makeRepository() {
	var roads []byte
	for i := range 300 {
		roads = fmt.Appendf(roads, "road %d,%d km/h\r\n", i*7919%10007, 30+i%7*10)
	}
	for name, content := range map[string][]byte{
		patched: roads, withdrawn: []byte("closed\n"), "maps/empty": nil, "maps/Århus/città 1.gpx": []byte("<gpx/>\n"),
		revoked: []byte("51.5,-0.1\n"), removed: []byte("1.45\n"), "fuel/prices.txt": []byte("1.52\n"),
		withTree: repeatingBytes(310_000, 251), bigPart: repeatingBytes(700_000, 251), smallPart: repeatingBytes(15_000, 15_000),
	} {
		w.write("source/"+name, content)
	}
	publish := func(provider, flags string) {
		w.run(fmt.Sprintf("broadside publish --key test-only-%s.key --repo repo %s source/%[1]s", provider, flags))
	}
	w.write("README", []byte(warning))
	w.run("broadside ca init --dir " + caDir)
	w.importStolenFile()
	for _, provider := range []string{"maps", "cameras", "fuel", "tiles"} {
		w.run(fmt.Sprintf("broadside ca issue --dir %s --out test-only-%s.key %[2]s", caDir, provider))
		publish(provider, "")
	}
	must.NoError(w.t, os.WriteFile(w.path(retiredKey), w.read(mapsKey), 0o600))
	w.run("broadside ca issue --dir " + caDir + " --out " + mapsKey + " maps")
	publish("maps", "")
	must.NoError(w.t, os.CopyFS(w.path(oldRepo), os.DirFS(w.path("repo"))))

	w.write("source/"+patched, append(roads, "road 0,20 km/h\r\n"...))
	w.write("source/"+removed, []byte("1.47\n"))
	w.remove("source/" + withdrawn)
	publish("maps", "--prune")
	publish("fuel", "--priority 200")
	w.run("broadside ca revoke --dir " + caDir + " --repo repo cameras")
}

// importStolenFile starts the store with a file that the provider's next key does not list.
// The store later removes that file, which puts a deletion in the journal.
func (w workspace) importStolenFile() {
	w.configure("store", "maps", "cameras", "tiles")
	w.write("thief/files/stolen.csv", []byte("0,0\n"))
	w.run("broadside ca issue --dir " + caDir + " --out thief/key cameras")
	w.run("broadside publish --key thief/key --repo thief/repo thief/files")
	w.run("broadside import --config store.toml thief/repo")
	w.remove("thief")
}

func (w workspace) makeStore() {
	w.run("broadside subscribe --config store.toml fuel/prices.txt")
	w.run("broadside subscribe --config store.toml " + removed)
	for _, repo := range []string{oldRepo, "repo"} {
		must.NoError(w.t, os.CopyFS(w.path("damaged"), os.DirFS(w.path(repo))))
		w.dropEncodings("damaged", "tiles")
		must.NoError(w.t, os.Truncate(w.path(w.blobOf("damaged", bigPart)), 650_000))
		w.remove(w.blobOf("damaged", smallPart))
		w.runFailing("broadside import --config store.toml damaged")
		w.remove("damaged")
	}
	w.run("broadside unsubscribe --config store.toml " + removed)
	w.receivePart(smallPart)
}
