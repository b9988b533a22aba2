// Package admission decides who counts as a peer, and how much airtime each peer may
// have. Frames are not authenticated and addresses cost nothing, so it goes by what an
// address has done in this contact. It alone decides whether there is a flood.
//
// It knows nothing of files or certificates, and evicts no peer itself: it names the
// peers that have to go, and its owner ends their contacts.
package admission

import (
	"math/rand/v2"
	"slices"
	"time"

	"broadside/internal/node/monitor"
	"broadside/rawlink"
)

// maxPeers is how many peers there can be at once.
const maxPeers = 256

// A Controller is the admission control of one node.
type Controller struct {
	random  *rand.Rand
	monitor *monitor.Monitor

	peers      []*Peer
	flood      floodState
	crowdCheck crowdCheck
	challenges challengeQueue
	airtime    airtimeBudget
}

// New returns a Controller with no peers.
func New(random *rand.Rand, m *monitor.Monitor) *Controller {
	return &Controller{random: random, monitor: m}
}

// An Eviction is what the Controller's owner has to do after a decision.
type Eviction struct {
	// Peers are those whose contacts must end.
	Peers []rawlink.Addr
	// FloodBegan says that real peers may be among them. A beacon should go out at once,
	// so that those come back.
	FloodBegan bool
}

// Admit decides whether a stranger may become a peer. In a flood it must have answered
// its challenge; if it has not, it is refused and sent one. The owner carries out the
// eviction in either case, and then calls Add if the stranger is admitted.
func (c *Controller) Admit(now time.Duration, addr rawlink.Addr, answeredChallenge bool) (admitted bool, evict Eviction) {
	evict = c.noteStranger(now)
	if c.Flooded() && !answeredChallenge {
		c.monitor.CountDrop(monitor.UnprovenAddress)
		c.challenge(addr)
		return false, evict
	}
	if len(c.peers)-len(evict.Peers) < maxPeers {
		return true, evict
	}
	worst := c.leastUseful(now)
	if worst == nil {
		c.monitor.CountDrop(monitor.TooManyPeers)
		return false, evict
	}
	c.monitor.CountDrop(monitor.DisplacedPeer)
	evict.Peers = append(evict.Peers, worst.addr)
	return true, evict
}

// leastUseful returns a peer that transfers nothing, or nil if all do. It takes a
// penalized peer before any other, and then the one that has been silent for longest.
func (c *Controller) leastUseful(now time.Duration) (worst *Peer) {
	for _, p := range c.peers {
		switch {
		case p.Transferring(now):
		case worst == nil, p.penalized && !worst.penalized, p.penalized == worst.penalized && p.heardAt < worst.heardAt:
			worst = p
		}
	}
	return worst
}

// A Peer is what admission control knows of one peer.
type Peer struct {
	controller     *Controller
	deps           Deps
	addr           rawlink.Addr
	metAt, heardAt time.Duration
	behaviour
	peerAirtime
}

// Deps are what admission control needs to know of a peer from the other parts.
type Deps struct {
	Uploads   Uploads
	Downloads Downloads
	// Dormant reports whether the peer has been silent for so long that it may be gone.
	Dormant func() bool
	// Backlog returns how many answers wait to be sent to the peer.
	Backlog func() int
}

// Uploads is what this device sends to one peer.
type Uploads interface {
	// HasOrder reports whether the peer has an order open.
	HasOrder(now time.Duration) bool
	// Acknowledging reports whether the peer has lately shown that the data reaches it.
	Acknowledging(now time.Duration) bool
	// Oversupplied reports whether it has been sent what it orders several times over.
	Oversupplied() bool
	Sent() (bytes uint64, files int)
}

// Downloads is what this device takes from one peer.
type Downloads interface {
	// Downloading reports whether any file is on order from the peer.
	Downloading() bool
	Received() (bytes uint64, files int)
}

// Add sets up p for an address that has been admitted.
func (c *Controller) Add(now time.Duration, p *Peer, addr rawlink.Addr, deps Deps) {
	*p = Peer{controller: c, deps: deps, addr: addr, metAt: now, peerAirtime: peerAirtime{floodCredit: firstFloodCredit}}
	c.peers = append(c.peers, p)
}

// Remove forgets a peer whose contact has ended.
func (c *Controller) Remove(p *Peer) {
	c.peers = slices.DeleteFunc(c.peers, func(other *Peer) bool { return other == p })
}

// Heard notes any frame from the peer.
func (p *Peer) Heard(now time.Duration) {
	p.heardAt = now
	p.floodCredit = min(p.floodCredit+1, maxFloodCredit)
}

// MetAt returns when the peer was admitted.
func (p *Peer) MetAt() time.Duration { return p.metAt }

// HeardAt returns when the peer's last frame came.
func (p *Peer) HeardAt() time.Duration { return p.heardAt }

// Addr returns the peer's address.
func (p *Peer) Addr() rawlink.Addr { return p.addr }
