// Package pin compares the frames of a simulated run with those that were recorded
// before the node was restructured. With BROADSIDE_PIN=FILE it appends to FILE instead.
package pin

import (
	_ "embed"
	"fmt"
	"os"
	"strings"
	"testing"
)

//go:embed pins.txt
var pins string

// Check fails the test unless a recorded run had the same digest.
func Check(t testing.TB, digest [32]byte) {
	if _, isTest := t.(*testing.T); !isTest || strings.HasPrefix(t.Name(), "Fuzz") {
		return
	}
	short := fmt.Sprintf("%.12x", digest)
	path := os.Getenv("BROADSIDE_PIN")
	if path == "" {
		if !strings.Contains(pins, short) {
			t.Errorf("the frames have changed: no recorded run has the digest %s", short)
		}
		return
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	fmt.Fprintln(file, short, t.Name())
}
