//go:build guest

package driver_test

import (
	"testing"

	"broadside/internal/test/rig/printed"
)

func TestGuestRunsTheExample(t *testing.T) {
	if got, want := printed.By(t, Example), "in cell 02:42:53:49:44:45 on channel 1 with MTU 2304\n"; got != want {
		t.Errorf("it printed %q, want %q", got, want)
	}
}
