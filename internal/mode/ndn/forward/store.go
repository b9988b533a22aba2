package forward

import (
	"container/list"
	"slices"
	"strings"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// maxCacheBytes limits the content store. Each packet counts with its name and entryOverhead.
	maxCacheBytes = 4 << 20
	// maxCacheTime limits how long false or revoked Data from a neighbour can be served.
	maxCacheTime = time.Minute
	// maxScan is the most cached packets that are examined for one Interest with CanBePrefix.
	maxScan = 64
)

// A store is the content store. When it is full, the least recently used packet is evicted.
type store struct {
	sorted []*cached // sorted by name
	lru    list.List // holds *cached, least recently used first
	size   int
}

type cached struct {
	*packet.Data
	since      time.Time
	lruElement *list.Element
}

func (c *cached) size() int { return len(c.Marshal()) + len(c.Name) + entryOverhead }

func (s *store) search(name packet.Name) (int, bool) {
	return slices.BinarySearchFunc(s.sorted, name, func(c *cached, name packet.Name) int { return strings.Compare(string(c.Name), string(name)) })
}

func (s *store) add(now time.Time, d *packet.Data) {
	c := &cached{Data: d, since: now}
	s.remove(d.Name)
	for s.size+c.size() > maxCacheBytes {
		oldest, _ := s.lru.Front().Value.(*cached) // the list holds no other type
		s.remove(oldest.Name)
	}
	i, _ := s.search(d.Name)
	s.sorted = slices.Insert(s.sorted, i, c)
	c.lruElement = s.lru.PushBack(c)
	s.size += c.size()
}

func (s *store) remove(name packet.Name) {
	if i, found := s.search(name); found {
		s.lru.Remove(s.sorted[i].lruElement)
		s.size -= s.sorted[i].size()
		s.sorted = slices.Delete(s.sorted, i, i+1)
	}
}

func (s *store) find(now time.Time, i *packet.Interest) *packet.Data {
	// The scan starts one place early, because a name that ends in a digest sorts just after the
	// name of its Data.
	at, _ := s.search(i.Name)
	for _, c := range s.sorted[max(at-1, 0):min(at+maxScan, len(s.sorted))] {
		if age := now.Sub(c.since); age < maxCacheTime && (!i.MustBeFresh || age < c.Freshness) && i.Matches(c.Data) {
			s.lru.MoveToBack(c.lruElement)
			return c.Data
		} else if c.Name > i.Name && (!i.CanBePrefix || !c.Name.HasPrefix(i.Name)) {
			break
		}
	}
	return nil
}
