package daemon

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/node"
	"broadside/internal/status"
)

func TestGuestThatHangsHoldsUpNothingForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, start := new(lodging), time.Now()
		l.guest.Store(newGuest())
		l.reconsider()
		l.reconsider()
		l.addReport(new(node.Report))
		if time.Since(start) != guestPatience {
			t.Errorf("that took %s", time.Since(start))
		}
	})
}

type ailingEngine struct{ guestEngine }

func (ailingEngine) Health() []status.Warning { return []status.Warning{{Code: "store_write_failed"}} }

func TestWarningsOfAGuestAreTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, g := new(lodging), newGuest()
		l.guest.Store(g)
		go g.attend(t.Context(), ailingEngine{}, nil)
		time.Sleep(1500 * time.Millisecond)
		if got := l.health(); !slices.Equal(got, ailingEngine{}.Health()) {
			t.Errorf("got %v", got)
		}
	})
}
