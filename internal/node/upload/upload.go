// Package upload serves the peers' orders for blocks, by unicast or broadcast. It reads
// blocks ahead of need, and divides the airtime evenly among the peers. It never writes to
// the store, and leaves it to admission control how much a peer may be sent.
package upload

import (
	"math/rand/v2"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node/monitor"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/timing"
	"broadside/rawlink"
)

// Config is what an Uploader needs.
type Config struct {
	Store     *filestore.Store
	Inventory Inventory
	Worker    workqueue.Worker
	Random    *rand.Rand
	Monitor   *monitor.Monitor
	Flooded   func() bool
	// BroadcastRate gives the rate of broadcasts in Mbit/s. If it is nil, no content is broadcast.
	BroadcastRate func() float64
}

// Inventory says what may be shared.
type Inventory interface {
	// SharedBlob returns the certificate of a whole file with this content, or nil.
	SharedBlob(key bulk.Key) *certs.Certificate
	// Refresh is called when a read has found a file damaged.
	Refresh(now time.Duration)
}

// An Uploader sends one node's content.
type Uploader struct {
	cfg   Config
	peers []*Peer
	cache *blockCache
	group bulk.Group
	// airtime is the clock of fair queuing: the airtime total of the last peer to be served,
	// before its turn. A peer that has been idle restarts from it, so it cannot save up turns.
	airtime time.Duration
	sent    uint64
}

// New returns an Uploader with no peers.
func New(cfg Config) *Uploader {
	u := &Uploader{cfg: cfg}
	u.cache = newBlockCache(cfg, u.wakePeers)
	u.group.Urgent = u.cache.isUrgent
	return u
}

// Tick lets go of what is no longer needed, and follows the card's broadcast rate.
func (u *Uploader) Tick(now time.Duration) {
	if u.cfg.BroadcastRate != nil {
		u.group.Rate = u.cfg.BroadcastRate()
	}
	u.group.Expire(now)
	readers := 0
	for _, p := range u.peers {
		if p.HasOrder(now) && (p.Acknowledging(now) || !p.deps.Admission.OthersActive()) {
			readers++
		}
	}
	u.cache.tick(now, readers)
	if len(u.peers) == 0 {
		u.cache.freeMemory()
	}
}

// BroadcastRate returns the rate of broadcasts in Mbit/s, as of the last tick, or 0.
func (u *Uploader) BroadcastRate() float64 { return u.group.Rate }

// Sent returns the bytes of content that have been sent to all peers.
func (u *Uploader) Sent() uint64 { return u.sent }

// DropCache forgets the blocks that were read ahead, because their key may have been revoked.
func (u *Uploader) DropCache() { u.cache.shrink(0) }

// ReadableBlob returns the certificate of a whole file that has this content, may be shared,
// and has not just failed to be read. It returns nil if there is none.
func (u *Uploader) ReadableBlob(key bulk.Key) *certs.Certificate { return u.cache.certificate(key) }

// ReadFailed notes that such a file could not be read.
func (u *Uploader) ReadFailed(now time.Duration, key bulk.Key, err error) {
	u.cache.readFailed(now, key, err)
}

// AppendData fills an empty frame for the peer that has had the least airtime. So a peer
// at a low rate, or with much to repair, takes no more of the channel than any other. If
// nothing can be sent, the frame stays empty.
func (u *Uploader) AppendData(now time.Duration, empty []byte) (frame []byte, to rawlink.Addr) {
	for p := u.nextPeer(now); p != nil; p = u.nextPeer(now) {
		frame, payload, airtime, broadcast := u.group.Append(now, p.sender, empty, p.deps.Radio.MaxFrame())
		if len(frame) == len(empty) {
			p.stalled = true
			continue
		}
		p.deps.Admission.ChargeData(now, airtime)
		u.airtime = max(u.airtime, p.airtime)
		p.airtime = u.airtime + airtime
		u.sent += uint64(payload)
		if broadcast {
			return frame, rawlink.Broadcast
		}
		return frame, p.deps.Admission.Addr()
	}
	return empty, rawlink.Addr{}
}

func (u *Uploader) nextPeer(now time.Duration) (next *Peer) {
	for _, p := range u.peers {
		if (next == nil || p.airtime < next.airtime) && p.Deadline(now) <= now {
			next = p
		}
	}
	return next
}

// wakePeers has every peer tried again, because blocks or an order have come.
func (u *Uploader) wakePeers() {
	for _, p := range u.peers {
		p.stalled = false
	}
}

// A Peer is what is being sent to one peer.
type Peer struct {
	// hasOrdered is set by the peer's first order. Each frame makes the node ask every peer for its
	// deadline, and in a crowd most peers never order, so this saves looking at their senders.
	hasOrdered bool

	uploader *Uploader
	deps     Deps
	sender   *bulk.Sender
	stalled  bool          // for the disk, or for other peers' orders before a broadcast repair
	airtime  time.Duration // that it has had, counted from Uploader.airtime
}

// Deps are what a Peer needs from the other parts.
type Deps struct {
	Admission Admission
	Radio     Radio
}

// Admission limits what the peer is sent.
type Admission interface {
	Addr() rawlink.Addr
	// DataAllowedAt returns when the peer may be sent data, and ChargeData notes that it has been.
	DataAllowedAt(now time.Duration) time.Duration
	ChargeData(now, airtime time.Duration)
	// OthersActive reports whether files are being transferred with some other peer.
	OthersActive() bool
}

// Radio is the state of the link to the peer.
type Radio interface {
	MaxFrame() int
	// Rate is in Mbit/s, or 0 if the card cannot say.
	Rate() float64
	// Congested reports whether frames to the peer have to wait.
	Congested() bool
}

// Add sets up p for a new peer.
func (u *Uploader) Add(p *Peer, deps Deps) {
	*p = Peer{uploader: u, deps: deps, sender: bulk.NewSender(u.cache, uint16(u.cfg.Random.Uint32()))}
	u.peers = append(u.peers, p)
}

// Remove forgets a peer whose contact has ended.
func (u *Uploader) Remove(p *Peer) {
	u.peers = slices.DeleteFunc(u.peers, func(other *Peer) bool { return other == p })
}

// HandleOrder takes a Want message from the peer.
func (p *Peer) HandleOrder(now time.Duration, body []byte) error {
	u := p.uploader
	p.hasOrdered = true
	u.wakePeers()
	u.group.Join(p.sender, p.deps.Radio.MaxFrame(), p.deps.Radio.Rate())
	p.sender.ReadAhead = u.cache.readAhead()
	if !p.Acknowledging(now) && (p.deps.Admission.OthersActive() || u.cfg.Flooded()) {
		p.sender.ReadAhead = 1 // An address that may be invented must not push others' blocks out of the cache.
	}
	return p.sender.Handle(now, body)
}

// Deadline returns when AppendData may have a frame for the peer.
func (p *Peer) Deadline(now time.Duration) time.Duration {
	if !p.hasOrdered || p.stalled || !p.sender.Ready(now) || p.deps.Radio.Congested() {
		return timing.Never
	}
	return p.deps.Admission.DataAllowedAt(now)
}

// HasOrder reports whether the peer has an order open.
func (p *Peer) HasOrder(now time.Duration) bool { return p.hasOrdered && p.sender.Active(now) }

// Acknowledging reports whether the peer has lately shown that the data reaches it. Package bulk
// calls that Taking.
func (p *Peer) Acknowledging(now time.Duration) bool { return p.sender.Taking(now) }

// Oversupplied reports whether the peer has been sent what it orders several times over. Package
// bulk calls that Sated.
func (p *Peer) Oversupplied() bool { return p.sender.Sated() }

// Sent returns the bytes that the peer has been sent, and about how many files it has ordered.
func (p *Peer) Sent() (bytes uint64, files int) { return p.sender.Sent(), p.sender.Blobs() }
