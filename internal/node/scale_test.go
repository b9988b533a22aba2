package node_test

import (
	"os"
	"slices"
	"testing"
	"time"

	"broadside/internal/node/sim"
)

func TestFirstSyncOfManyFilesDropsNoOffer(t *testing.T) {
	if os.Getenv("BROADSIDE_SOAK") != "1" {
		t.Skip("it takes 20 CPU seconds; set BROADSIDE_SOAK=1")
	}
	r := newRoad(t, 5)
	all, a, b := r.PublishMany(40_000, 200), r.car("*"), r.car("*")
	for some := range slices.Chunk(all, 1000) {
		a.load(some)
	}
	r.Path = sim.Between(a.Device, b.Device, clean)
	r.within(time.Minute, "all", b.has(all))
	if dropped := b.Report().Counters.Dropped["too_many_offers"]; dropped > 0 {
		t.Errorf("%d offers were dropped, and had to be found again", dropped)
	}
}
