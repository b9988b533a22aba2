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
	// A station has departed after this much silence. One that has been here as
	// long and is no peer is a stranger.
	departedAfter = 5 * time.Second
	// freshFor is as long as a contact outlasts its last frame.
	freshFor = 2 * time.Second
	// maxDeleted in one look, for the kernel takes tens of milliseconds over each.
	maxDeleted = 16
)

// A table is the card's table of stations, as last read.
type table struct {
	card     card
	stations map[rawlink.Addr]driver.Station
	hidden   bool // the card shows none
	fixed    bool // the card deletes none
}

// read returns the stations that are in range, or nil if the card tells none.
func (t *table) read() *map[rawlink.Addr]driver.Station {
	if t.hidden {
		return nil
	}
	all, err := t.card.Stations() // a card that is lost has none, and Check says why
	t.hidden, t.stations = errors.Is(err, errors.ErrUnsupported), map[rawlink.Addr]driver.Station{}
	if t.hidden {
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

// sweep deletes departed stations and, if the table is nearly full, strangers too.
// It is clogged if that was needed and the card cannot do it.
func (t *table) sweep(peers []node.Neighbour, limit int) (deleted []rawlink.Addr, clogged bool) {
	crowded := len(t.stations) >= limit*3/4
	for addr, s := range t.stations {
		unwanted := s.Silent >= departedAfter || crowded && (s.Silent >= freshFor || s.Age >= departedAfter)
		if !unwanted || slices.ContainsFunc(peers, func(p node.Neighbour) bool { return p.Addr == addr }) {
			continue
		}
		if t.fixed || len(deleted) == maxDeleted {
			return deleted, t.fixed && crowded
		}
		err := t.card.Forget(s.Address)
		t.fixed = errors.Is(err, errors.ErrUnsupported)
		if err == nil {
			deleted = append(deleted, addr)
		}
	}
	return deleted, false
}
