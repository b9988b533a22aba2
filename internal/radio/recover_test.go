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
	withManager(t, func(f *fakeMachine) { f.ifindex = 0 }, func(f *fakeMachine) {
		f.advance(time.Hour)
		f.expect("missing", "radio_missing")
		want := status.Warning{Code: "radio_missing", Message: "wlan0: the cause", Hint: "The remedy."}
		if got := f.manager.Health()[0]; got != want || f.logLines() != 1 || f.attempts > 1+int(time.Hour/pollEvery) {
			t.Errorf("%+v after %d attempts and this log:\n%s", got, f.attempts, &f.log)
		}
		f.setAndNotify(func() { f.ifindex = 4 })
		f.advance(settleTime)
		f.expect("up")
	})
}

func TestRecoversFromEachLoss(t *testing.T) {
	for state, kind := range map[string]driver.Kind{
		"down": driver.Disturbed, "blocked": driver.Blocked, "busy": driver.Busy, "unusable": driver.Unusable, "failed": driver.Failed,
	} {
		withManager(t, nil, func(f *fakeMachine) {
			f.setAndNotify(func() { f.checkErr, f.setUpErr, f.txDropped = faultOfKind(kind), faultOfKind(kind), 7 })
			f.expect(state, "radio_"+state)
			f.advance(time.Hour)
			f.expect(state, "radio_"+state)
			f.set(func() { f.setUpErr = nil }) // The kernel sends no notification.
			s := f.advance(maxRetry)
			if s.Recoveries != 1 || s.Resets != 0 || f.closes != 0 || f.logLines() != 3 {
				t.Errorf("%+v, given back %d times, with this log:\n%s", s, f.closes, &f.log)
			}
			f.expect("up")
			f.set(func() { f.txDropped = 2 })
			if got := f.manager.Drops()["tx_timeout"]; got != 9 {
				t.Errorf("links that dropped 7 and 2 frames add up to %d", got)
			}
		})
	}
}

func TestCardIsReplacedBetweenTwoChecks(t *testing.T) {
	withManager(t, nil, func(f *fakeMachine) {
		f.set(func() { f.ifindex++ })
		s := f.advance(pollEvery + settleTime)
		if s.Recoveries != 1 || f.closes != 1 {
			t.Errorf("%+v, given back %d times", s, f.closes)
		}
		f.expect("up")
	})
}

func TestUnusableCardEndsRunOnlyAtTheFirstAttempt(t *testing.T) {
	refusal := faultOfKind(driver.Unusable)
	withManager(t, func(f *fakeMachine) { f.setUpErr = refusal }, func(f *fakeMachine) {
		if err := <-f.ended; err == nil || err.Error() != refusal.Error() {
			t.Errorf("Run gave %v", err)
		}
	})
	withManager(t, func(f *fakeMachine) { f.ifindex, f.setUpErr = 0, refusal }, func(f *fakeMachine) {
		f.setAndNotify(func() { f.ifindex = 4 })
		for range 600 { // The manager's own attempts cause notifications too.
			f.setAndNotify(func() {})
			f.advance(time.Second)
		}
		f.expect("unusable", "radio_unusable")
		if f.attempts > 30 {
			t.Errorf("%d attempts in ten minutes", f.attempts)
		}
		f.setAndNotify(func() { f.ifindex, f.setUpErr = 5, nil })
		f.advance(settleTime)
		f.expect("up")
	})
}

func TestRepeatedLossesBackOff(t *testing.T) {
	withManager(t, nil, func(f *fakeMachine) {
		for range 3600 {
			f.setAndNotify(func() { f.checkErr = faultOfKind(driver.Disturbed) })
			f.advance(time.Second)
		}
		if f.resets > 140 || f.logLines() > logBurst+7 {
			t.Errorf("%d resets and %d lines of log in an hour", f.resets, f.logLines())
		}
		f.set(func() { f.checkErr = nil })
		f.advance(maxRetry)
		f.expect("up", "radio_unstable")
		f.advance(steadyTime + tickEvery)
		f.expect("up")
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
