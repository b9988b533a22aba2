// Package airtest ties an emulated channel to the life of a test.
package airtest

import (
	"testing"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
)

// New builds a rig that is closed when the test ends, or says what the machine
// lacks. Call t.TempDir first, so that the processes die before their folders
// are removed.
func New(t testing.TB, cfg air.Config) *air.Air {
	t.Helper()
	need.Root(t)
	need.Tools(t, air.Tools()...)
	a, err := air.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return a
}
