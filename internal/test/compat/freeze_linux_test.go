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

// What the archive holds, besides the store "store" and its "store.toml".
const (
	caDir      = "test-only-ca"
	mapsKey    = "test-only-maps.key"
	retiredKey = "test-only-maps-retired.key"
	// oldRepo is "repo" before its last publishes and its revocation.
	oldRepo = "old-repo"

	// The files, as they are named below "source" and in a store.
	patched   = "maps/roads.txt"
	withdrawn = "maps/closed.txt"
	revoked   = "cameras/list.csv"
	removed   = "fuel/old.txt"
	withTree  = "tiles/large.bin"
	bigPart   = "tiles/half.bin"  // its start, with a tree
	smallPart = "tiles/holes.bin" // some blocks, known only by the vector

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
	s := newSite(t)
	s.makeRepository()
	s.makeStore()
	made := map[string][]byte{diskFile: must.Get(pack(s.dir)), configFile: must.Get(os.ReadFile("testdata/" + configFile))}
	s.write(configFile, made[configFile])
	made[checkedFile] = s.run("broadside config check --config " + configFile)

	archive := filepath.Join(t.TempDir(), diskFile)
	must.NoError(t, os.WriteFile(archive, made[diskFile], 0o644))
	for name, record := range map[string]func(site) map[string][]byte{"frames": recordFrames, "commands": commandOutput, "routes": routeOutput, "radio": radioOutput} {
		done := false
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			must.NoError(t, unpack(archive, s.dir))
			for name, content := range record(s) {
				made[name] = bytes.ReplaceAll(content, []byte(s.dir), []byte("/srv/broadside"))
			}
			done = true
		})
		if !done || t.Failed() {
			return fmt.Errorf("nothing is written, as the %s could not be recorded", name)
		}
	}
	for name, content := range made {
		site{t: t, dir: dir}.write(name, content)
	}
	return nil
}

// noise repeats after period bytes, so that a large file costs the archive little.
func noise(size, period int) []byte {
	b := make([]byte, period)
	must.Get(rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(b))
	return bytes.Repeat(b, size/period+1)[:size]
}

func (s site) makeRepository() {
	var roads []byte
	for i := range 300 {
		roads = fmt.Appendf(roads, "road %d,%d km/h\r\n", i*7919%10007, 30+i%7*10)
	}
	for name, content := range map[string][]byte{
		patched: roads, withdrawn: []byte("closed\n"), "maps/empty": nil, "maps/Århus/città 1.gpx": []byte("<gpx/>\n"),
		revoked: []byte("51.5,-0.1\n"), removed: []byte("1.45\n"), "fuel/prices.txt": []byte("1.52\n"),
		withTree: noise(310_000, 251), bigPart: noise(700_000, 251), smallPart: noise(15_000, 15_000),
	} {
		s.write("source/"+name, content)
	}
	publish := func(provider, flags string) {
		s.run(fmt.Sprintf("broadside publish --key test-only-%s.key --repo repo %s source/%[1]s", provider, flags))
	}
	s.write("README", []byte(warning))
	s.run("broadside ca init --dir " + caDir)
	s.takeStolenFile()
	for _, provider := range []string{"maps", "cameras", "fuel", "tiles"} {
		s.run(fmt.Sprintf("broadside ca issue --dir %s --out test-only-%s.key %[2]s", caDir, provider))
		publish(provider, "")
	}
	must.NoError(s.t, os.WriteFile(s.path(retiredKey), s.read(mapsKey), 0o600))
	s.run("broadside ca issue --dir " + caDir + " --out " + mapsKey + " maps")
	publish("maps", "")
	must.NoError(s.t, os.CopyFS(s.path(oldRepo), os.DirFS(s.path("repo"))))

	s.write("source/"+patched, append(roads, "road 0,20 km/h\r\n"...))
	s.write("source/"+removed, []byte("1.47\n"))
	s.remove("source/" + withdrawn)
	publish("maps", "--prune")
	publish("fuel", "--priority 200")
	s.run("broadside ca revoke --dir " + caDir + " --repo repo cameras")
}

// takeStolenFile begins the store with a file that the provider's next key knows nothing of.
// The store then forgets it, which puts a deletion in the journal.
func (s site) takeStolenFile() {
	s.configure("store", "maps", "cameras", "tiles")
	s.write("thief/files/stolen.csv", []byte("0,0\n"))
	s.run("broadside ca issue --dir " + caDir + " --out thief/key cameras")
	s.run("broadside publish --key thief/key --repo thief/repo thief/files")
	s.run("broadside import --config store.toml thief/repo")
	s.remove("thief")
}

func (s site) makeStore() {
	s.run("broadside subscribe --config store.toml fuel/prices.txt")
	s.run("broadside subscribe --config store.toml " + removed)
	for _, repo := range []string{oldRepo, "repo"} {
		must.NoError(s.t, os.CopyFS(s.path("spoilt"), os.DirFS(s.path(repo))))
		s.dropEncodings("spoilt", "tiles")
		must.NoError(s.t, os.Truncate(s.path(s.blobOf("spoilt", bigPart)), 650_000))
		s.remove(s.blobOf("spoilt", smallPart))
		s.refuse("broadside import --config store.toml spoilt")
		s.remove("spoilt")
	}
	s.run("broadside unsubscribe --config store.toml " + removed)
	s.receivePart(smallPart)
}
