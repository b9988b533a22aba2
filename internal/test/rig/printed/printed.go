// Package printed captures the output of an example that "go test" cannot run by itself, for
// instance because it needs a radio. Only tests may import it.
package printed

import (
	"os"
	"path/filepath"
	"testing"
)

// By returns what example writes to the standard output. No other test may be running.
func By(t *testing.T, example func()) string {
	t.Helper()
	f, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	stdout := os.Stdout
	defer func() { os.Stdout = stdout }()
	os.Stdout = f
	example()
	text, err := os.ReadFile(f.Name())
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}
