package tcp

import (
	"context"
	"slices"
	"sync"

	"broadside/internal/mode"
	"broadside/rawlink"
)

const (
	// maxQueue is the number of bytes queued for one peer at which the node stops making frames for
	// it.
	maxQueue  = 32 << 10
	readBatch = 32
)

// A hub makes all the TCP connections look like one radio to the node. A broadcast is sent on every
// connection.
type hub struct {
	id       rawlink.Addr
	counters *mode.Counters
	arrived  chan rawlink.Frame

	mu       sync.Mutex
	peers    map[rawlink.Addr]*peer
	beacon   []byte // the node's latest beacon; nil until it has sent one
	state    digest // the digest of beacon
	wakeNode func()
}

func newHub(counters *mode.Counters) *hub {
	return &hub{counters: counters, arrived: make(chan rawlink.Frame, readBatch), peers: map[rawlink.Addr]*peer{}, wakeNode: func() {}}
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

// currentState returns the digest of the node's latest beacon. It returns false if the node has not
// sent one yet.
func (h *hub) currentState() (digest, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.state, h.beacon != nil
}

// A link connects one node to the hub. It implements engine.Link.
type link struct {
	*hub
	ctx    context.Context
	cancel context.CancelFunc
	frames []rawlink.Frame
}

func (h *hub) link(ctx context.Context, wakeNode func()) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := &link{hub: h}
	l.ctx, l.cancel = context.WithCancel(ctx)
	h.wakeNode = wakeNode
	return l
}

func (l *link) Addr() rawlink.Addr { return l.id }
func (l *link) MTU() int           { return rawlink.MaxFrame }

func (l *link) Close() error {
	l.cancel()
	return nil
}

func (l *link) Read() ([]rawlink.Frame, error) {
	select {
	case <-l.ctx.Done():
		return nil, l.ctx.Err()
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
	if state, ok := beaconDigest(frame); ok {
		h.beacon, h.state = slices.Clone(frame), state
	}
	for _, p := range h.peers {
		if len(p.queue) < maxQueue {
			p.push(frame)
		}
	}
}
