// Package printed runs an example that needs more than "go test" gives one, such
// as a radio. Only tests may import it.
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
