package fleet

import (
	"fmt"
	"testing"
	"testing/synctest"

	"broadside/internal/test/rig/pin"
)

func TestPinnedFleets(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint(seed+1), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFleet(t, seed+1, scale{cars: 24, events: 200})
				for range f.scale.events {
					f.step()
				}
				f.settle()
				pin.Check(t, f.Digest())
			})
		})
	}
}
