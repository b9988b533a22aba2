// Package airtest builds an emulated channel that lasts as long as one test. Only tests may import it.
package airtest

import (
	"testing"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
)

// New builds a rig that is closed when the test ends. If the machine cannot run the rig, New
// ends the test and says what is missing. Call t.TempDir before New, so that the processes
// are killed before their folders are removed.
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
