package radio

import (
	"errors"
	"slices"
	"time"

	"broadside/driver"
	"broadside/internal/node"
	"broadside/rawlink"
)

const (
	// departedAfter is how long a station may be silent before it counts as departed. A
	// station that has been in the table for that long without becoming a peer is assumed
	// not to be a Broadside device.
	departedAfter = 5 * time.Second
	// freshFor is how long a station counts as in range after its last frame. A contact
	// lasts equally long.
	freshFor = 2 * time.Second
	// maxDeleted is the most stations that are deleted in one tick, because the kernel
	// takes tens of milliseconds for each.
	maxDeleted = 16
)

// A stationTable is the latest copy of the card's table of stations.
type stationTable struct {
	card         card
	stations     map[rawlink.Addr]driver.Station
	cannotList   bool // the card does not report its stations
	cannotDelete bool // the card cannot delete a station
}

// read refreshes the copy. It returns the stations that are in range, or nil if the card
// does not report its stations.
func (t *stationTable) read() *map[rawlink.Addr]driver.Station {
	if t.cannotList {
		return nil
	}
	all, err := t.card.Stations() // A lost card gives no stations, and Check reports the reason.
	t.cannotList = errors.Is(err, errors.ErrUnsupported)
	t.stations = map[rawlink.Addr]driver.Station{}
	if t.cannotList {
		return nil
	}
	fresh := map[rawlink.Addr]driver.Station{}
	for _, s := range all {
		addr := rawlink.Addr(s.Address)
		t.stations[addr] = s
		if s.Silent < freshFor {
			fresh[addr] = s
		}
	}
	return &fresh
}

// prune deletes the departed stations and, if the table is nearly full, other stations
// that are not peers. If the table is nearly full and the card cannot delete stations, it
// reports needsRejoin, because only a rejoin makes room.
func (t *stationTable) prune(peers []node.Neighbour, limit int) (deleted []rawlink.Addr, needsRejoin bool) {
	nearlyFull := len(t.stations) >= limit*3/4
	for addr, s := range t.stations {
		unwanted := s.Silent >= departedAfter || nearlyFull && (s.Silent >= freshFor || s.Age >= departedAfter)
		if !unwanted || slices.ContainsFunc(peers, func(p node.Neighbour) bool { return p.Addr == addr }) {
			continue
		}
		if t.cannotDelete || len(deleted) == maxDeleted {
			return deleted, t.cannotDelete && nearlyFull
		}
		err := t.card.Forget(s.Address)
		t.cannotDelete = errors.Is(err, errors.ErrUnsupported)
		if err == nil {
			deleted = append(deleted, addr)
		}
	}
	return deleted, false
}
