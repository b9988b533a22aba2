package tcp

import (
	"context"
	"slices"
	"sync"

	"broadside/internal/mode"
	"broadside/rawlink"
)

const (
	// maxQueue is the bytes for one peer at which the node makes it no more frames.
	maxQueue  = 32 << 10
	readBatch = 32
)

// A hub makes the connections look like one radio. A broadcast goes down each.
type hub struct {
	id       rawlink.Addr
	counters *mode.Counters
	arrived  chan rawlink.Frame

	mu     sync.Mutex
	peers  map[rawlink.Addr]*peer
	beacon []byte // the node's latest; nil until its first
	state  digest // of that
	nudge  func()
}

func newHub(counters *mode.Counters) *hub {
	return &hub{counters: counters, arrived: make(chan rawlink.Frame, readBatch), peers: map[rawlink.Addr]*peer{}, nudge: func() {}}
}

func (h *hub) congested(id rawlink.Addr) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.peers[id]
	return p == nil || len(p.queue) >= maxQueue
}

func (h *hub) name(id rawlink.Addr) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p := h.peers[id]; p != nil {
		return p.address.String()
	}
	return ""
}

func (h *hub) count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.peers)
}

// present returns the node's state, once it has one.
func (h *hub) present() (digest, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.state, h.beacon != nil
}

// A link is the hub as one node sees it. It implements engine.Link.
type link struct {
	*hub
	life   context.Context
	end    context.CancelFunc
	frames []rawlink.Frame
}

func (h *hub) link(ctx context.Context, nudge func()) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := &link{hub: h}
	l.life, l.end = context.WithCancel(ctx)
	h.nudge = nudge
	return l
}

func (l *link) Addr() rawlink.Addr { return l.id }
func (l *link) MTU() int           { return rawlink.MaxFrame }

func (l *link) Close() error {
	l.end()
	return nil
}

func (l *link) Read() ([]rawlink.Frame, error) {
	select {
	case <-l.life.Done():
		return nil, l.life.Err()
	case f := <-l.arrived:
		l.frames = append(l.frames[:0], f)
	}
	for len(l.frames) < readBatch && len(l.arrived) > 0 {
		l.frames = append(l.frames, <-l.arrived)
	}
	return l.frames, nil
}

func (l *link) Write(frames []rawlink.Frame) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range frames {
		if p := l.peers[f.Peer]; p != nil {
			p.push(f.Payload)
		} else if f.Peer == rawlink.Broadcast {
			l.broadcast(f.Payload)
		}
	}
	return nil
}

func (h *hub) broadcast(frame []byte) {
	if state, ok := beaconIn(frame); ok {
		h.beacon, h.state = slices.Clone(frame), state
	}
	for _, p := range h.peers {
		if len(p.queue) < maxQueue {
			p.push(frame)
		}
	}
}
