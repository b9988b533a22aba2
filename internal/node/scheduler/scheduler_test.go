package scheduler

import (
	"strings"
	"testing"
	"time"
)

type peer struct {
	name       string
	reputation Reputation
	idle       bool
}

func (p *peer) Reputation(time.Duration) Reputation { return p.reputation }
func (p *peer) waits() bool                         { return !p.idle }

func TestOrderOfReputations(t *testing.T) {
	bestFirst := []Reputation{
		{Transferring: true, Beacons: 1}, {Transferring: true}, {Beacons: 100}, {}, {Penalized: true, Transferring: true, Beacons: 100},
	}
	for i, a := range bestFirst {
		for j, b := range bestFirst {
			if got := a.Better(b); got != (i < j) {
				t.Errorf("%+v is better than %+v: %t", a, b, got)
			}
		}
	}
}

func TestTurns(t *testing.T) {
	peers := []*peer{{name: "a"}, {name: "b"}, {name: "c", reputation: Reputation{Beacons: 1}}, {name: "d", reputation: Reputation{Beacons: 2}, idle: true}}
	for alternate, want := range map[bool]string{false: "bcabca", true: "cbccca"} {
		var s Scheduler[*peer]
		var got strings.Builder
		for range len(want) {
			s.Alternate(alternate)
			got.WriteString(s.Pick(0, peers, (*peer).waits).name)
		}
		if got.String() != want {
			t.Errorf("with alternation %t the turns were %s, want %s", alternate, &got, want)
		}
	}
}

func TestNobodyWaits(t *testing.T) {
	var s Scheduler[*peer]
	for _, peers := range [][]*peer{nil, nil, {{idle: true}}, {{idle: true}}} {
		s.Alternate(true)
		if p := s.Pick(0, peers, (*peer).waits); p != nil {
			t.Errorf("%+v was picked", p)
		}
	}
}
