package radio

import (
	"net"
	"strings"
	"testing"
	"time"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/rawlink"
)

func addr(i int) rawlink.Addr { return rawlink.Addr{2, 0, 0, 0, 0, byte(i)} }

func station(i int, s driver.Station) driver.Station {
	a := addr(i)
	s.Address = net.HardwareAddr(a[:])
	return s
}

// A scenario sets up what the manager finds at one tick, and returns the peers.
type scenario func(f *fakeMachine) []node.Neighbour

func unansweringPeer(dBm int) scenario {
	return func(f *fakeMachine) []node.Neighbour {
		f.stations = []driver.Station{station(1, driver.Station{SignalDBm: dBm})}
		return []node.Neighbour{{Addr: addr(1), Age: time.Minute, Greeted: true}}
	}
}

func transfer(dBm int, rate float64) scenario {
	return func(f *fakeMachine) []node.Neighbour {
		f.stations = append(f.stations[:min(1, len(f.stations))], station(2, driver.Station{SignalDBm: dBm, SendRate: rate}))
		return []node.Neighbour{{Addr: addr(2), Greeted: true, Answered: true, Busy: true, Bytes: uint64(time.Now().Unix())}}
	}
}

func idlePeer(*fakeMachine) []node.Neighbour {
	return []node.Neighbour{{Addr: addr(3), Age: time.Hour}}
}

func stuckQueue(f *fakeMachine) []node.Neighbour {
	f.txDropped++
	return nil
}

// runFor runs the scenarios together for the duration d.
func (f *fakeMachine) runFor(d time.Duration, scenarios ...scenario) {
	f.set(func() {
		f.peers = func() (all []node.Neighbour) {
			for _, s := range scenarios {
				all = append(all, s(f)...)
			}
			return all
		}
	})
	f.advance(d)
}

func TestResetsOnlyAFaultyCardAndNeverInATransfer(t *testing.T) {
	for name, c := range map[string]struct {
		scenarios    []scenario
		during, then symptom
	}{
		"empty road":                  {nil, "", ""},
		"peer with the same files":    {[]scenario{idlePeer}, "", ""},
		"distant peer":                {[]scenario{unansweringPeer(-85)}, "", ""},
		"slow with a distant peer":    {[]scenario{transfer(-80, 1)}, "", ""},
		"slow, signal unknown":        {[]scenario{transfer(0, 1)}, "", ""},
		"fast transfer":               {[]scenario{transfer(-40, 54)}, "", ""},
		"no answer beside a transfer": {[]scenario{unansweringPeer(-40), transfer(-40, 54)}, "", ""},
		"full queue in a transfer":    {[]scenario{stuckQueue, transfer(-40, 54)}, "", ""},
		"stuck queue":                 {[]scenario{stuckQueue}, stuck, stuck},
		"close peer never answers":    {[]scenario{unansweringPeer(-50)}, unanswered, unanswered},
		"no answer, signal unknown":   {[]scenario{unansweringPeer(0)}, unanswered, unanswered},
		"slow with a close peer":      {[]scenario{transfer(-40, 1)}, "", slow},
	} {
		withManager(t, nil, func(f *fakeMachine) {
			f.runFor(15*time.Second, c.scenarios...)
			during := f.manager.State()
			f.runFor(time.Minute / 2)
			then := f.manager.State()
			if symptom(during.LastReset) != c.during || symptom(then.LastReset) != c.then || then.Resets != uint64(f.resets) || f.resets > 1 {
				t.Errorf("%s: %+v, then %+v after %d resets", name, during, then, f.resets)
			}
			f.expect("up")
		})
	}
}

func TestEvidenceAddsUpOverShortContacts(t *testing.T) {
	withManager(t, nil, func(f *fakeMachine) {
		for range 4 {
			f.runFor(3*time.Second, unansweringPeer(-50))
			f.runFor(time.Minute)
		}
		if f.resets != 1 {
			t.Errorf("%d resets", f.resets)
		}
	})
}

func TestNeighbourCannotCauseFrequentResets(t *testing.T) {
	withManager(t, nil, func(f *fakeMachine) {
		for range 4 * 60 { // The neighbour fakes health and a fault in turn.
			f.runFor(5*time.Second, transfer(-40, 54))
			f.runFor(55*time.Second, unansweringPeer(-40))
		}
		f.expect("up", "radio_stalled")
		if f.resets < 5 || f.resets > 13 {
			t.Errorf("%d resets in four hours", f.resets)
		}
		f.runFor(evidenceLifetime+resetGapExpiry, idlePeer)
		f.expect("up")
		before := f.resets
		f.runFor(90*time.Second, stuckQueue)
		if f.resets != before+2 {
			t.Errorf("after a quiet time, a stuck card had %d resets", f.resets-before)
		}
	})
}

func TestSilenceCausesFewerAndFewerResets(t *testing.T) {
	withManager(t, nil, func(f *fakeMachine) {
		s := f.advance(24 * time.Hour)
		if s.Resets != 8 || s.LastReset != "silent" || f.logLines() != 1 {
			t.Errorf("%+v after a day, with this log:\n%s", s, &f.log)
		}
		f.runFor(2*time.Second, idlePeer)
		f.runFor(minSilence + tickEvery)
		if f.resets != 9 {
			t.Errorf("%d resets", f.resets)
		}
	})
}

func TestModeNoneIsOnlyWatched(t *testing.T) {
	withManager(t, func(f *fakeMachine) {
		f.manager.cfg.Mode = config.ModeNone
		f.stations = []driver.Station{station(9, driver.Station{Silent: time.Hour})}
	}, func(f *fakeMachine) {
		f.runFor(time.Hour, stuckQueue)
		if f.resets+f.rejoins > 0 || len(f.stations) != 1 {
			t.Errorf("%d resets, %d rejoins and %d stations", f.resets, f.rejoins, len(f.stations))
		}
	})
}

func TestStationsAreDeleted(t *testing.T) {
	departed, stranger := driver.Station{Silent: departedAfter}, driver.Station{Age: time.Minute}
	for name, c := range map[string]struct {
		driver          string
		other           driver.Station
		count, wantLeft int
	}{
		"departed":                     {"rt2800usb", departed, 100, 0},
		"strangers, with room":         {"rt2800usb", stranger, 6, 6},
		"strangers in an AR9271":       {"ath9k_htc", stranger, 4, 0},
		"newcomers in an AR9271":       {"ath9k_htc", driver.Station{}, 6, 6},
		"just departed from an AR9271": {"ath9k_htc", driver.Station{Silent: freshFor}, 6, 0},
	} {
		withManager(t, func(f *fakeMachine) {
			f.state.Driver, f.stations = c.driver, []driver.Station{station(3, departed)} // idlePeer
			for i := range c.count {
				f.stations = append(f.stations, station(10+i, c.other))
			}
		}, func(f *fakeMachine) {
			f.runFor(10*time.Second, idlePeer)
			deleted := f.manager.State().StationsDeleted
			if len(f.stations) != 1+c.wantLeft || rawlink.Addr(f.stations[0].Address) != addr(3) || deleted != uint64(c.count-c.wantLeft) {
				t.Errorf("%s: %d deleted, and these left: %+v", name, deleted, f.stations)
			}
		})
	}
}

func TestTableThatCannotBePrunedIsEmptiedByARejoin(t *testing.T) {
	for count, want := range map[int]int{10: 0, 100: 1} {
		withManager(t, func(f *fakeMachine) {
			f.noDeletes = true
			for i := range count {
				f.stations = append(f.stations, station(i, driver.Station{Silent: time.Minute}))
			}
		}, func(f *fakeMachine) {
			f.advance(5 * time.Minute)
			if f.rejoins != want {
				t.Errorf("%d rejoins with %d stations", f.rejoins, count)
			}
		})
	}
}

func TestPeerIsRenewedOnlyIfItMayRememberMoreThanTheCard(t *testing.T) {
	leaveFor := func(d time.Duration) func(*fakeMachine) {
		return func(f *fakeMachine) {
			f.set(func() { f.stations[len(f.stations)-1].Silent = departedAfter })
			f.runFor(d)
		}
	}
	loseCard := func(f *fakeMachine) { f.setAndNotify(func() { f.checkErr = faultOfKind(driver.Disturbed) }) }
	for name, c := range map[string]struct {
		arrange, between func(*fakeMachine)
		want             int
	}{
		"it stays":           {nil, func(*fakeMachine) {}, 0},
		"it is back soon":    {nil, leaveFor(10 * time.Second), 1},
		"it is back late":    {nil, leaveFor(time.Hour), 0},
		"the card was reset": {nil, loseCard, 1},
		"it does not hear":   {func(f *fakeMachine) { f.renewalsLost = true }, loseCard, renewTries},
		"no HT":              {func(f *fakeMachine) { f.state.HT = false }, loseCard, 0},
		"restart, same MAC":  {func(f *fakeMachine) { f.manager.cfg.MAC = config.MACKeep }, func(*fakeMachine) {}, 1},
	} {
		withManager(t, func(f *fakeMachine) {
			f.state.HT = true
			if c.arrange != nil {
				c.arrange(f)
			}
		}, func(f *fakeMachine) {
			f.runFor(20*time.Second, transfer(-40, 54))
			c.between(f)
			f.runFor(20*time.Second, transfer(-40, 54))
			if len(f.renewed) != c.want {
				t.Errorf("%s: renewed %v", name, f.renewed)
			}
		})
	}
}

func TestSignalOfANewPeerIsKnownAtTheNextCall(t *testing.T) {
	withManager(t, nil, func(f *fakeMachine) {
		f.set(func() {
			f.stations = []driver.Station{station(1, driver.Station{SignalDBm: -52}), station(2, driver.Station{SignalDBm: -30, Silent: freshFor})}
		})
		f.manager.Signal(addr(1))
		f.advance(0)
		fresh, stale := f.manager.Signal(addr(1)), f.manager.Signal(addr(2))
		if fresh != -52 || stale != 0 {
			t.Errorf("got %d and %d dBm", fresh, stale)
		}
	})
}

func TestRatesAreThoseInForce(t *testing.T) {
	for mode, want := range map[string]float64{config.ModeIBSS: 1, config.ModeNone: 24} {
		withManager(t, func(f *fakeMachine) {
			f.manager.cfg.Mode = mode
			f.manager.cfg.BroadcastRate = 24
			f.state.BroadcastRate = 1
			f.stations = []driver.Station{station(1, driver.Station{SendRate: 18})}
		}, func(f *fakeMachine) {
			f.advance(0)
			if broadcast, send := f.manager.BroadcastRate(), f.manager.SendRate(addr(1)); broadcast != want || send != 18 {
				t.Errorf("mode %s: broadcasts at %g and sends at %g Mbit/s", mode, broadcast, send)
			}
		})
	}
}

func TestCardInAnotherCellKeepsLooking(t *testing.T) {
	withManager(t, func(f *fakeMachine) { f.state, f.noTable = driver.State{Driver: "brcmfmac", OtherCell: true}, true }, func(f *fakeMachine) {
		rejoinsIn := func(d time.Duration, scenarios ...scenario) int {
			before := f.rejoins
			f.runFor(d, scenarios...)
			return f.rejoins - before
		}
		alone := rejoinsIn(5 * time.Minute)
		withPeers := rejoinsIn(5*time.Minute, idlePeer)
		inTransfer := rejoinsIn(5*time.Minute, transfer(0, 0))
		if alone < 30 || alone > 100 || withPeers < 3 || withPeers > 10 || inTransfer > 0 || f.logLines() != 2 {
			t.Errorf("%d rejoins alone, %d with peers and %d in a transfer, with this log:\n%s", alone, withPeers, inTransfer, &f.log)
		}
		f.expect("up", "radio_split_cell")
		if got := f.manager.Health()[0]; !strings.Contains(got.Message, "ignores the fixed BSSID") || !strings.Contains(got.Hint, "RT5572") {
			t.Errorf("the warning is %+v", got)
		}
		f.set(func() { f.state.OtherCell = false })
		n := rejoinsIn(5 * time.Minute)
		if n > 0 {
			t.Errorf("%d rejoins in the right cell", n)
		}
		f.expect("up")
	})
}
