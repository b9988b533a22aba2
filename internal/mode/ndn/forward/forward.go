// Package forward is a small NDN forwarder. It has the faces, the FIB (the routing table), the PIT
// (the table of pending Interests) and a content store (the cache). It opens no socket and starts
// no goroutine.
package forward

import (
	"net/netip"
	"sync"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/ndn/packet"
)

// These prefixes limit how far a packet travels: /localhost stays on this machine, and /localhop
// goes one hop.
var (
	Localhost = packet.Name("").Join("localhost")
	Localhop  = packet.Name("").Join("localhop")
)

// IsScoped reports whether a name is under Localhost or Localhop.
func IsScoped(name packet.Name) bool { return name.HasPrefix(Localhost) || name.HasPrefix(Localhop) }

// A Face is a channel to one application or neighbour.
type Face struct {
	Remote string // describes the other end, for display
	// Address is the neighbour's address. It is zero for any face on this machine.
	Address netip.Addr
	// Local allows packets under /localhost. A UDP face is never local, even on loopback.
	Local bool
	// Send is called with each outgoing packet and the face that it came from. It must not block,
	// and must not call the forwarder.
	Send func(p packet.Packet, from *Face)

	id        uint64
	inProcess bool // an application inside the daemon, whose Data is not worth caching
	closed    bool
	pitBytes  int // the bytes that this face's Interests take in the PIT
	routes    int
}

// ID returns the face's number, which is set when the face is added.
func (f *Face) ID() uint64 { return f.id }

// A Forwarder passes Interests and Data between faces. It is safe for concurrent use.
type Forwarder struct {
	counters *mode.Counters

	mu     sync.Mutex
	lastID uint64
	faces  int
	fib    map[packet.Name][]Route
	pit    pit
	store  store
}

// New returns a forwarder with no faces.
func New(counters *mode.Counters) *Forwarder {
	const firstID = 256 // NFD reserves the lower ids
	return &Forwarder{counters: counters, lastID: firstID - 1, fib: map[packet.Name][]Route{}, pit: newPIT()}
}

// Add adds a face, and returns it.
func (f *Forwarder) Add(face *Face) *Face {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lastID++
	face.id = f.lastID
	f.faces++
	return face
}

// Remove removes a face and its routes. Interests that were waiting for it are sent to other faces.
func (f *Forwarder) Remove(face *Face) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if face.closed {
		return
	}
	face.closed = true
	f.faces--
	f.deleteRoutes(func(r Route) bool { return r.Face == face })
	for _, e := range f.pit.entries {
		if out := find(e.outRecords, face); out != nil && out.nack == 0 {
			f.handleRefusal(time.Now(), e, out, packet.NoRoute)
		}
	}
}

// Receive handles a packet that has arrived on a face.
func (f *Forwarder) Receive(face *Face, p packet.Packet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch now := time.Now(); {
	case face.closed || p.Data == nil && p.Interest == nil:
	case !face.Local && nameOf(p).HasPrefix(Localhost):
		f.counters.Add("out_of_scope", 1)
	case p.Data != nil:
		f.handleData(now, face, p)
	case p.Nack != 0:
		f.handleNack(now, face, p)
	default:
		f.handleInterest(now, face, p)
	}
}

func nameOf(p packet.Packet) packet.Name {
	if p.Data != nil {
		return p.Data.Name
	}
	return p.Interest.Name
}

// Expire removes expired routes and Interests. Call it about once a second.
func (f *Forwarder) Expire() {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	f.deleteRoutes(func(r Route) bool { return r.expired(now) })
	for _, e := range f.pit.entries {
		f.pit.prune(now, e)
	}
}

// Sizes holds the number of entries in each of the forwarder's tables.
type Sizes struct {
	Faces   int `json:"faces"`
	Pending int `json:"pending_interests"`
	Cached  int `json:"cached_packets"`
}

// Sizes returns the current sizes of the tables.
func (f *Forwarder) Sizes() Sizes {
	f.mu.Lock()
	defer f.mu.Unlock()
	return Sizes{f.faces, len(f.pit.entries), len(f.store.sorted)}
}

// A Delivery is a packet for an application inside the daemon.
type Delivery struct {
	packet.Packet
	From *Face
}

// AddApplication adds a face for an application inside the daemon. It returns the face, and a
// channel of the packets that are sent to it. Packets are dropped while the channel is full.
func (f *Forwarder) AddApplication(name string) (*Face, <-chan Delivery) {
	inbox := make(chan Delivery, 256)
	return f.Add(&Face{Remote: name, Local: true, inProcess: true, Send: func(p packet.Packet, from *Face) {
		select {
		case inbox <- Delivery{p, from}:
		default:
			f.counters.Add("queue_full", 1)
		}
	}}), inbox
}
