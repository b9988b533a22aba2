package node_test

import (
	"os"
	"slices"
	"testing"
	"time"
)

func TestFirstSyncOfManyFilesDropsNoOffer(t *testing.T) {
	if os.Getenv("BROADSIDE_SOAK") != "1" {
		t.Skip("it takes 20 CPU seconds; set BROADSIDE_SOAK=1")
	}
	w := newWorld(t, 5)
	all := w.PublishMany(40_000, 200)
	sender := w.addCar("*")
	receiver := w.addCar("*")
	for some := range slices.Chunk(all, 1000) {
		sender.install(some)
	}
	w.connect(sender, receiver, clean)
	w.waitFor(time.Minute, "all", receiver.has(all))
	if dropped := receiver.Report().Counters.Dropped["too_many_offers"]; dropped > 0 {
		t.Errorf("%d offers were dropped, and had to be found again", dropped)
	}
}
