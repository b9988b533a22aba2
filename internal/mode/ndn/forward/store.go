package forward

import (
	"container/list"
	"slices"
	"strings"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// maxStored is in bytes, each packet with its name and overhead.
	maxStored = 4 << 20
	// maxStay bounds how long false or revoked Data from a neighbour is passed on.
	maxStay = time.Minute
	// maxScan bounds the work of one Interest that can be a prefix.
	maxScan = 64
)

// A store is the content store. The least recently used packet makes way.
type store struct {
	sorted []*cached // by name
	used   list.List // of *cached, the latest last
	size   int
}

type cached struct {
	*packet.Data
	since time.Time
	place *list.Element
}

func (c *cached) size() int { return len(c.Marshal()) + len(c.Name) + overhead }

func (s *store) search(name packet.Name) (int, bool) {
	return slices.BinarySearchFunc(s.sorted, name, func(c *cached, name packet.Name) int { return strings.Compare(string(c.Name), string(name)) })
}

func (s *store) add(now time.Time, d *packet.Data) {
	c := &cached{Data: d, since: now}
	for s.remove(d.Name); s.size+c.size() > maxStored; {
		oldest, _ := s.used.Front().Value.(*cached) // it holds nothing else
		s.remove(oldest.Name)
	}
	i, _ := s.search(d.Name)
	s.sorted, c.place, s.size = slices.Insert(s.sorted, i, c), s.used.PushBack(c), s.size+c.size()
}

func (s *store) remove(name packet.Name) {
	if i, found := s.search(name); found {
		s.used.Remove(s.sorted[i].place)
		s.size -= s.sorted[i].size()
		s.sorted = slices.Delete(s.sorted, i, i+1)
	}
}

func (s *store) find(now time.Time, i *packet.Interest) *packet.Data {
	// An Interest with a digest comes just after the name of its Data.
	at, _ := s.search(i.Name)
	for _, c := range s.sorted[max(at-1, 0):min(at+maxScan, len(s.sorted))] {
		if age := now.Sub(c.since); age < maxStay && (!i.MustBeFresh || age < c.Freshness) && i.Matches(c.Data) {
			s.used.MoveToBack(c.place)
			return c.Data
		} else if c.Name > i.Name && (!i.CanBePrefix || !c.Name.HasPrefix(i.Name)) {
			break
		}
	}
	return nil
}
