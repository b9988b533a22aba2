package e2e

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// navigationData returns the real files of ../shared/data, or else stand-ins of
// similar sizes. Names with .v1. and .v2. are successive versions of one file.
func navigationData(t *testing.T) files {
	t.Helper()
	data := files{}
	if _, err := os.Stat(filepath.Join(need.ModuleRoot(t), "..", "shared", "data")); err != nil {
		t.Log("../shared/data is not there: using generated files, not real ones")
		for name, size := range map[string]int{
			"notes.txt": 4600, "tiles.mbtiles": 700_000,
			"fuel.v1.gpx": 660_000, "fuel.v2.gpx": 670_000,
			"town.v1.pbf": 450_000, "town.v2.pbf": 470_000,
			"beacons.v1.csv": 1_530_000, "beacons.v2.csv": 1_520_000,
			"cameras.v1.ov2": 1000, "cameras.v2.ov2": 1500,
		} {
			data[name] = generate(name, size)
		}
		return data
	}
	walk(t, need.Shared(t, "data"), func(name string, r io.Reader) {
		content, err := io.ReadAll(r)
		must.NoError(t, err)
		data[name] = content
	})
	t.Logf("using the %d real files of ../shared/data", len(data))
	return data
}

// twoVersions returns the older and the newer version of the files that have two, without
// the version in their names.
func twoVersions(t *testing.T, data files) (older, newer files) {
	t.Helper()
	older, newer = files{}, files{}
	for name, content := range data {
		if stem, suffix, ok := strings.Cut(name, ".v1."); ok {
			older[stem+"."+suffix], newer[stem+"."+suffix] = content, data[stem+".v2."+suffix]
		}
	}
	if len(older) < 2 {
		t.Fatalf("the data has %d files in two versions; two are needed", len(older))
	}
	return older, newer
}
