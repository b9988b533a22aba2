// Package forward is a small NDN forwarder: faces, the FIB, the PIT and a content store.
// It has no socket or goroutine.
package forward

import (
	"net/netip"
	"sync"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/ndn/packet"
)

// The prefixes that limit how far a packet goes.
var (
	Localhost = packet.Name("").Join("localhost")
	Localhop  = packet.Name("").Join("localhop")
)

// IsScoped reports whether a name is under one of them.
func IsScoped(name packet.Name) bool { return name.HasPrefix(Localhost) || name.HasPrefix(Localhop) }

// A Face is a way to one application or neighbour.
type Face struct {
	Remote string // for people
	// Address is a neighbour's. It is zero for all that is on this machine.
	Address netip.Addr
	// Local lets /localhost through. UDP never is, even on loopback.
	Local bool
	// Send is given a packet and the face that it came from. It must neither wait nor call
	// the forwarder.
	Send func(p packet.Packet, from *Face)

	id     uint64
	inner  bool // an application within the daemon, whose Data is not worth storing
	closed bool
	load   int // bytes in the PIT
	routes int
}

// ID is the face's number, once it is added.
func (f *Face) ID() uint64 { return f.id }

// A Forwarder is safe for concurrent use.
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
	const firstID = 256 // NFD reserves those below
	return &Forwarder{counters: counters, lastID: firstID - 1, fib: map[packet.Name][]Route{}, pit: newPIT()}
}

// Add returns the face that it was given.
func (f *Forwarder) Add(face *Face) *Face {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lastID++
	face.id, f.faces = f.lastID, f.faces+1
	return face
}

// Remove takes a face away with its routes. What was waiting on it is tried elsewhere.
func (f *Forwarder) Remove(face *Face) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if face.closed {
		return
	}
	face.closed, f.faces = true, f.faces-1
	f.deleteRoutes(func(r Route) bool { return r.Face == face })
	for _, e := range f.pit.entries {
		if out := find(e.outs, face); out != nil && out.nack == 0 {
			f.refused(time.Now(), e, out, packet.NoRoute)
		}
	}
}

// Receive takes a packet that has come in by a face.
func (f *Forwarder) Receive(face *Face, p packet.Packet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch now := time.Now(); {
	case face.closed || p.Data == nil && p.Interest == nil:
	case !face.Local && nameOf(p).HasPrefix(Localhost):
		f.counters.Add("out_of_scope", 1)
	case p.Data != nil:
		f.takeData(now, face, p)
	case p.Nack != 0:
		f.takeNack(now, face, p)
	default:
		f.takeInterest(now, face, p)
	}
}

func nameOf(p packet.Packet) packet.Name {
	if p.Data != nil {
		return p.Data.Name
	}
	return p.Interest.Name
}

// Expire frees what has run out. Call it about once a second.
func (f *Forwarder) Expire() {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	f.deleteRoutes(func(r Route) bool { return r.expired(now) })
	for _, e := range f.pit.entries {
		f.pit.prune(now, e)
	}
}

// Sizes are those of the tables.
type Sizes struct {
	Faces   int `json:"faces"`
	Pending int `json:"pending_interests"`
	Cached  int `json:"cached_packets"`
}

// Sizes returns them as they are now.
func (f *Forwarder) Sizes() Sizes {
	f.mu.Lock()
	defer f.mu.Unlock()
	return Sizes{f.faces, len(f.pit.entries), len(f.store.sorted)}
}

// A Delivery is a packet for an application within the daemon.
type Delivery struct {
	packet.Packet
	From *Face
}

// AddApplication returns the face of one, and what comes out of it. What it is too slow
// for is dropped.
func (f *Forwarder) AddApplication(name string) (*Face, <-chan Delivery) {
	inbox := make(chan Delivery, 256)
	return f.Add(&Face{Remote: name, Local: true, inner: true, Send: func(p packet.Packet, from *Face) {
		select {
		case inbox <- Delivery{p, from}:
		default:
			f.counters.Add("queue_full", 1)
		}
	}}), inbox
}
