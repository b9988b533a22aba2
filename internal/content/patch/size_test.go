package patch

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"broadside/internal/test/rig/need"
)

func output(t *testing.T, name string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, &stderr)
	}
	return out
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// compareWithZstd checks that our patch is at most twice the size of the one that zstd
// makes at the given level, or at most 300 bytes larger.
func compareWithZstd(t *testing.T, level, older, newer string) {
	t.Helper()
	ours, theirs := len(roundTrip(t, read(t, newer), read(t, older))), len(output(t, "zstd", level, "-c", "--patch-from", older, newer))
	t.Logf("%d bytes: a patch of %d, and zstd %s makes %d", len(read(t, newer)), ours, level, theirs)
	if ours > max(2*theirs, theirs+300) {
		t.Error("that is too large")
	}
}

func TestSizeOnRealFiles(t *testing.T) {
	need.Tools(t, "zstd")
	for stem, suffix := range map[string]string{"denmark-fuel": "gpx", "navaids": "csv", "ottawa-speedcams": "ov2", "monaco": "osm.pbf"} {
		t.Run(stem, func(t *testing.T) {
			compareWithZstd(t, "-19", need.Shared(t, "data/"+stem+".v1."+suffix), need.Shared(t, "data/"+stem+".v2."+suffix))
		})
	}
}

func TestSizeOnADatabase(t *testing.T) {
	need.Tools(t, "zstd", "sqlite3")
	older, newer := filepath.Join(t.TempDir(), "1.db"), filepath.Join(t.TempDir(), "2.db")
	output(t, "sqlite3", older, `
		CREATE TABLE places(id INTEGER PRIMARY KEY, name, lat, lon, price);
		INSERT INTO places SELECT value, 'Station ' || hex(sha3(value, 224)), value*7919 % 100003 / 1e4, value*104729 % 99991 / 1e4, value % 200
			FROM generate_series(1, 50000);
		CREATE INDEX prices ON places(price);`)
	if err := os.WriteFile(newer, read(t, older), 0o644); err != nil {
		t.Fatal(err)
	}
	output(t, "sqlite3", newer, `UPDATE places SET price = price + id % 7, name = name || ' (new)' WHERE hex(sha3(-id)) < '028F'`)
	compareWithZstd(t, "-9", older, newer)
}
