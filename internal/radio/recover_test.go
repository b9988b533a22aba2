package radio

import (
	"slices"
	"testing"
	"time"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/status"
)

func TestWaitsQuietlyForACardThatIsMissing(t *testing.T) {
	inWorld(t, func(w *world) { w.ifindex = 0 }, func(w *world) {
		w.pass(time.Hour)
		w.expect("missing", "radio_missing")
		want := status.Warning{Code: "radio_missing", Message: "wlan0: the cause", Hint: "The remedy."}
		if got := w.keeper.Health()[0]; got != want || w.logLines() != 1 || w.attempts > 1+int(time.Hour/pollEvery) {
			t.Errorf("%+v after %d attempts and this log:\n%s", got, w.attempts, &w.log)
		}
		w.happen(func() { w.ifindex = 4 })
		w.pass(settleTime)
		w.expect("up")
	})
}

func TestRecoversFromEachLoss(t *testing.T) {
	for state, kind := range map[string]driver.Kind{
		"down": driver.Disturbed, "blocked": driver.Blocked, "busy": driver.Busy, "unusable": driver.Unusable, "failed": driver.Failed,
	} {
		inWorld(t, nil, func(w *world) {
			w.happen(func() { w.lost, w.refusal, w.refused = faultIs(kind), faultIs(kind), 7 })
			w.expect(state, "radio_"+state)
			w.pass(time.Hour)
			w.expect(state, "radio_"+state)
			w.set(func() { w.refusal = nil }) // with no word from the kernel
			if s := w.pass(lastRetry); s.Recoveries != 1 || s.Resets != 0 || w.closes != 0 || w.logLines() != 3 {
				t.Errorf("%+v, given back %d times, with this log:\n%s", s, w.closes, &w.log)
			}
			w.expect("up")
			w.set(func() { w.refused = 2 })
			if got := w.keeper.Drops()["tx_timeout"]; got != 9 {
				t.Errorf("links that dropped 7 and 2 frames add up to %d", got)
			}
		})
	}
}

func TestCardIsReplacedBetweenTwoLooks(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		w.set(func() { w.ifindex++ })
		if s := w.pass(pollEvery + settleTime); s.Recoveries != 1 || w.closes != 1 {
			t.Errorf("%+v, given back %d times", s, w.closes)
		}
		w.expect("up")
	})
}

func TestWhatCannotWorkEndsOnlyTheFirstAttempt(t *testing.T) {
	refusal := faultIs(driver.Unusable)
	inWorld(t, func(w *world) { w.refusal = refusal }, func(w *world) {
		if err := <-w.ended; err == nil || err.Error() != refusal.Error() {
			t.Errorf("Run gave %v", err)
		}
	})
	inWorld(t, func(w *world) { w.ifindex, w.refusal = 0, refusal }, func(w *world) {
		w.happen(func() { w.ifindex = 4 })
		for range 600 { // its own attempts are changes too
			w.happen(func() {})
			w.pass(time.Second)
		}
		w.expect("unusable", "radio_unusable")
		if w.attempts > 30 {
			t.Errorf("%d attempts in ten minutes", w.attempts)
		}
		w.happen(func() { w.ifindex, w.refusal = 5, nil })
		w.pass(settleTime)
		w.expect("up")
	})
}

func TestDoesNotWrestleAtFullSpeed(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		for range 3600 {
			w.happen(func() { w.lost = faultIs(driver.Disturbed) })
			w.pass(time.Second)
		}
		if w.resets > 140 || w.logLines() > logBurst+7 {
			t.Errorf("%d resets and %d lines of log in an hour", w.resets, w.logLines())
		}
		w.set(func() { w.lost = nil })
		w.pass(lastRetry)
		w.expect("up", "radio_unstable")
		w.pass(steadyTime + lookEvery)
		w.expect("up")
	})
}

func TestRandomAddress(t *testing.T) {
	address := func(mac string) []byte { return CardConfig(config.Radio{MAC: mac}).Address }
	for range 100 {
		if a := address(config.MACRandom); a[0]&3 != 2 || slices.Equal(a, address(config.MACRandom)) {
			t.Fatalf("%x is not a fresh, individual, locally administered address", a)
		}
	}
	if kept, given := address(config.MACKeep), address("06:00:00:00:00:2a"); kept != nil || !slices.Equal(given, []byte{6, 0, 0, 0, 0, 42}) {
		t.Errorf("got %x and %x", kept, given)
	}
}
