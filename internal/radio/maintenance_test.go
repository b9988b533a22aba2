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

// The things that a look can find.
type scene func(w *world) []node.Neighbour

func deaf(dBm int) scene {
	return func(w *world) []node.Neighbour {
		w.stations = []driver.Station{station(1, driver.Station{SignalDBm: dBm})}
		return []node.Neighbour{{Addr: addr(1), Age: time.Minute, Greeted: true}}
	}
}

func transfer(dBm int, rate float64) scene {
	return func(w *world) []node.Neighbour {
		w.stations = append(w.stations[:min(1, len(w.stations))], station(2, driver.Station{SignalDBm: dBm, SendRate: rate}))
		return []node.Neighbour{{Addr: addr(2), Greeted: true, Answered: true, Busy: true, Bytes: uint64(time.Now().Unix())}}
	}
}

func idlePeer(*world) []node.Neighbour { return []node.Neighbour{{Addr: addr(3), Age: time.Hour}} }

func jammed(w *world) []node.Neighbour {
	w.refused++
	return nil
}

// show runs scenes together for a time.
func (w *world) show(d time.Duration, scenes ...scene) {
	w.set(func() {
		w.peers = func() (all []node.Neighbour) {
			for _, s := range scenes {
				all = append(all, s(w)...)
			}
			return all
		}
	})
	w.pass(d)
}

func TestResetsOnlyASickCardAndNeverInATransfer(t *testing.T) {
	for name, c := range map[string]struct {
		scenes       []scene
		during, then symptom
	}{
		"empty road":                {nil, "", ""},
		"peer with the same files":  {[]scene{idlePeer}, "", ""},
		"distant peer":              {[]scene{deaf(-85)}, "", ""},
		"slow with a distant peer":  {[]scene{transfer(-80, 1)}, "", ""},
		"slow, signal unknown":      {[]scene{transfer(0, 1)}, "", ""},
		"fast transfer":             {[]scene{transfer(-40, 54)}, "", ""},
		"liar beside a transfer":    {[]scene{deaf(-40), transfer(-40, 54)}, "", ""},
		"full queue in a transfer":  {[]scene{jammed, transfer(-40, 54)}, "", ""},
		"stuck queue":               {[]scene{jammed}, stuck, stuck},
		"close peer never answers":  {[]scene{deaf(-50)}, unanswered, unanswered},
		"no answer, signal unknown": {[]scene{deaf(0)}, unanswered, unanswered},
		"slow with a close peer":    {[]scene{transfer(-40, 1)}, "", slow},
	} {
		inWorld(t, nil, func(w *world) {
			w.show(15*time.Second, c.scenes...)
			during := w.keeper.State()
			w.show(time.Minute / 2)
			then := w.keeper.State()
			if symptom(during.LastReset) != c.during || symptom(then.LastReset) != c.then || then.Resets != uint64(w.resets) || w.resets > 1 {
				t.Errorf("%s: %+v, then %+v after %d resets", name, during, then, w.resets)
			}
			w.expect("up")
		})
	}
}

func TestEvidenceAddsUpOverShortContacts(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		for range 4 {
			w.show(3*time.Second, deaf(-50))
			w.show(time.Minute)
		}
		if w.resets != 1 {
			t.Errorf("%d resets", w.resets)
		}
	})
}

func TestNeighbourCannotCauseFrequentResets(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		for range 4 * 60 { // it fakes sickness and health in turn
			w.show(5*time.Second, transfer(-40, 54))
			w.show(55*time.Second, deaf(-40))
		}
		w.expect("up", "radio_stalled")
		if w.resets < 5 || w.resets > 13 {
			t.Errorf("%d resets in four hours", w.resets)
		}
		w.show(evidenceLife+gapForgets, idlePeer)
		w.expect("up")
		before := w.resets
		w.show(90*time.Second, jammed)
		if w.resets != before+2 {
			t.Errorf("after a quiet time, a stuck card had %d resets", w.resets-before)
		}
	})
}

func TestSilenceEarnsFewerAndFewerResets(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		if s := w.pass(24 * time.Hour); s.Resets != 8 || s.LastReset != "silent" || w.logLines() != 1 {
			t.Errorf("%+v after a day, with this log:\n%s", s, &w.log)
		}
		w.show(2*time.Second, idlePeer)
		w.show(firstSilence + lookEvery)
		if w.resets != 9 {
			t.Errorf("%d resets", w.resets)
		}
	})
}

func TestModeNoneIsOnlyWatched(t *testing.T) {
	inWorld(t, func(w *world) {
		w.keeper.cfg.Mode, w.stations = config.ModeNone, []driver.Station{station(9, driver.Station{Silent: time.Hour})}
	}, func(w *world) {
		w.show(time.Hour, jammed)
		if w.resets+w.rejoins > 0 || len(w.stations) != 1 {
			t.Errorf("%d resets, %d rejoins and %d stations", w.resets, w.rejoins, len(w.stations))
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
		inWorld(t, func(w *world) {
			w.state.Driver, w.stations = c.driver, []driver.Station{station(3, departed)} // idlePeer
			for i := range c.count {
				w.stations = append(w.stations, station(10+i, c.other))
			}
		}, func(w *world) {
			w.show(10*time.Second, idlePeer)
			deleted := w.keeper.State().StationsDeleted
			if len(w.stations) != 1+c.wantLeft || rawlink.Addr(w.stations[0].Address) != addr(3) || deleted != uint64(c.count-c.wantLeft) {
				t.Errorf("%s: %d deleted, and these left: %+v", name, deleted, w.stations)
			}
		})
	}
}

func TestTableThatCannotBeSweptIsEmptiedByARejoin(t *testing.T) {
	for count, want := range map[int]int{10: 0, 100: 1} {
		inWorld(t, func(w *world) {
			w.noDeletes = true
			for i := range count {
				w.stations = append(w.stations, station(i, driver.Station{Silent: time.Minute}))
			}
		}, func(w *world) {
			w.pass(5 * time.Minute)
			if w.rejoins != want {
				t.Errorf("%d rejoins with %d stations", w.rejoins, count)
			}
		})
	}
}

func TestPeerIsRenewedOnlyIfItMayRememberMoreThanTheCard(t *testing.T) {
	leaveFor := func(d time.Duration) func(*world) {
		return func(w *world) {
			w.set(func() { w.stations[len(w.stations)-1].Silent = departedAfter })
			w.show(d)
		}
	}
	loseCard := func(w *world) { w.happen(func() { w.lost = faultIs(driver.Disturbed) }) }
	for name, c := range map[string]struct {
		arrange, between func(*world)
		want             int
	}{
		"it stays":           {nil, func(*world) {}, 0},
		"it is back soon":    {nil, leaveFor(10 * time.Second), 1},
		"it is back late":    {nil, leaveFor(time.Hour), 0},
		"the card was reset": {nil, loseCard, 1},
		"it does not hear":   {func(w *world) { w.unheard = true }, loseCard, renewTries},
		"no HT":              {func(w *world) { w.state.HT = false }, loseCard, 0},
		"restart, same MAC":  {func(w *world) { w.keeper.cfg.MAC = config.MACKeep }, func(*world) {}, 1},
	} {
		inWorld(t, func(w *world) {
			w.state.HT = true
			if c.arrange != nil {
				c.arrange(w)
			}
		}, func(w *world) {
			w.show(20*time.Second, transfer(-40, 54))
			c.between(w)
			w.show(20*time.Second, transfer(-40, 54))
			if len(w.renewed) != c.want {
				t.Errorf("%s: renewed %v", name, w.renewed)
			}
		})
	}
}

func TestSignalOfANewPeerIsKnownAtTheNextAsking(t *testing.T) {
	inWorld(t, nil, func(w *world) {
		w.set(func() {
			w.stations = []driver.Station{station(1, driver.Station{SignalDBm: -52}), station(2, driver.Station{SignalDBm: -30, Silent: freshFor})}
		})
		w.keeper.Signal(addr(1))
		w.pass(0)
		if fresh, stale := w.keeper.Signal(addr(1)), w.keeper.Signal(addr(2)); fresh != -52 || stale != 0 {
			t.Errorf("got %d and %d dBm", fresh, stale)
		}
	})
}

func TestRatesAreThoseInForce(t *testing.T) {
	for mode, want := range map[string]float64{config.ModeIBSS: 1, config.ModeNone: 24} {
		inWorld(t, func(w *world) {
			w.keeper.cfg.Mode, w.keeper.cfg.BroadcastRate, w.state.BroadcastRate = mode, 24, 1
			w.stations = []driver.Station{station(1, driver.Station{SendRate: 18})}
		}, func(w *world) {
			w.pass(0)
			if broadcast, send := w.keeper.BroadcastRate(), w.keeper.SendRate(addr(1)); broadcast != want || send != 18 {
				t.Errorf("mode %s: broadcasts at %g and sends at %g Mbit/s", mode, broadcast, send)
			}
		})
	}
}

func TestCardInAnotherCellKeepsLooking(t *testing.T) {
	inWorld(t, func(w *world) { w.state, w.noTable = driver.State{Driver: "brcmfmac", OtherCell: true}, true }, func(w *world) {
		rejoinsIn := func(d time.Duration, scenes ...scene) int {
			before := w.rejoins
			w.show(d, scenes...)
			return w.rejoins - before
		}
		alone, inCompany, inTransfer := rejoinsIn(5*time.Minute), rejoinsIn(5*time.Minute, idlePeer), rejoinsIn(5*time.Minute, transfer(0, 0))
		if alone < 30 || alone > 100 || inCompany < 3 || inCompany > 10 || inTransfer > 0 || w.logLines() != 2 {
			t.Errorf("%d rejoins alone, %d in company and %d in a transfer, with this log:\n%s", alone, inCompany, inTransfer, &w.log)
		}
		w.expect("up", "radio_split_cell")
		if got := w.keeper.Health()[0]; !strings.Contains(got.Message, "ignores the fixed BSSID") || !strings.Contains(got.Hint, "RT5572") {
			t.Errorf("the warning is %+v", got)
		}
		w.set(func() { w.state.OtherCell = false })
		if n := rejoinsIn(5 * time.Minute); n > 0 {
			t.Errorf("%d rejoins in the right cell", n)
		}
		w.expect("up")
	})
}
