package daemon

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/node"
	"broadside/internal/status"
)

func TestHungSecondNodeDelaysStatusOnlyUntilTheTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slot := new(secondNodeSlot)
		start := time.Now()
		slot.node.Store(newSecondNode())
		slot.notifySettingsChanged()
		slot.notifySettingsChanged()
		slot.addReport(new(node.Report))
		if time.Since(start) != secondNodeTimeout {
			t.Errorf("that took %s", time.Since(start))
		}
	})
}

type unhealthyEngine struct{ secondNodeEngine }

func (unhealthyEngine) Health() []status.Warning {
	return []status.Warning{{Code: "store_write_failed"}}
}

func TestSecondNodeWarningsAreReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slot := new(secondNodeSlot)
		n := newSecondNode()
		slot.node.Store(n)
		go n.serve(t.Context(), unhealthyEngine{}, nil)
		time.Sleep(1500 * time.Millisecond)
		if got := slot.health(); !slices.Equal(got, unhealthyEngine{}.Health()) {
			t.Errorf("got %v", got)
		}
	})
}
