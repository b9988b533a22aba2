// Package beacon lets neighbours find each other. It broadcasts this device's beacons,
// greets each peer with a hello, counts the crowd, and notices when a peer has gone.
// It does not know which files there are, only their hashes.
package beacon

import (
	"math/rand/v2"
	"slices"
	"time"

	"broadside/discovery"
	"broadside/internal/proto/timing"
	"broadside/rawlink"
)

const (
	// changeDelay gathers a burst of changes into one early beacon.
	changeDelay = 20 * time.Millisecond
	// minGap is the least time before an early beacon. It is longer in a crowd.
	minGap = 100 * time.Millisecond
)

// Inventory is what the beacons describe.
type Inventory interface {
	Summary() discovery.Summary
	TrustHash() [8]byte
	// SetCrowd tells discovery who is in range, and Crowd returns that again.
	SetCrowd(now time.Duration, c discovery.Crowd)
	Crowd() discovery.Crowd
}

// Config is what a Sender needs.
type Config struct {
	Inventory Inventory
	Flooded   func() bool
	Random    *rand.Rand
}

// A Sender sends one node's beacons and hellos.
type Sender struct {
	cfg      Config
	maxFrame int
	peers    []*Peer

	next, last     time.Duration // the times of the next and the last broadcast
	gap            time.Duration // the least time between two broadcasts in this crowd
	broughtForward bool          // the next broadcast has been brought forward

	hellos         timing.TokenBucket
	lastFirstHello firstHello
	crowd          crowdState
}

// New returns a Sender whose first beacon is due at once. maxFrame is the largest frame
// that the radio takes.
func New(cfg Config, maxFrame int) *Sender { return &Sender{cfg: cfg, maxFrame: maxFrame} }

// SetMaxFrame goes on with another radio.
func (s *Sender) SetMaxFrame(maxFrame int) { s.maxFrame = maxFrame }

// Beacon returns what this device says of itself at present.
func (s *Sender) Beacon() discovery.Beacon {
	inventory := s.cfg.Inventory
	return discovery.Beacon{
		Summary: inventory.Summary(), Trust: inventory.TrustHash(), MaxFrame: uint16(s.maxFrame), Settled: inventory.Crowd().Settled,
	}
}

// Deadline returns when the next beacon is to be broadcast.
func (s *Sender) Deadline() time.Duration { return s.next }

// Reschedule sets the time of the next beacon.
func (s *Sender) Reschedule(at time.Duration) { s.next = at }

// Announce brings the next beacon forward, because it will say something new.
func (s *Sender) Announce(now time.Duration) {
	s.next = min(s.next, max(now+changeDelay, s.last+max(s.gap, minGap)))
	s.broughtForward = true
}

// Append adds the beacon to a frame that is to be broadcast, and schedules the next one.
// busy says that files are being transferred.
func (s *Sender) Append(now time.Duration, frame []byte, busy bool) []byte {
	s.last = now
	s.next = now + discovery.BeaconInterval(s.cfg.Inventory.Crowd(), busy, s.cfg.Random.Float64())
	s.broughtForward = false
	return s.Beacon().Append(frame)
}

// A Peer is what the beacons and hellos have told of one peer.
type Peer struct {
	sender *Sender
	deps   Deps

	latest    discovery.Beacon
	hasBeacon bool
	maxFrame  int  // the largest frame that both sides take
	hearsUs   bool // it has sent this device a unicast frame
	dormant   bool
	hello     helloState
}

// Deps are what greeting a peer needs from the other parts.
type Deps struct {
	Session Session
	// HasRequests reports whether this device has something to ask the peer besides
	// discovery: provider records or certificates.
	HasRequests func() bool
}

// Session is the part of the peer's discovery.Session that has to do with greetings.
type Session interface {
	Heard(b discovery.Beacon)
	Forgotten()
	Greeted(now time.Duration)
	GreetingDeadline(hasRequests bool) time.Duration
}

// Add sets up p for a new peer. Call CountCrowd afterwards.
func (s *Sender) Add(p *Peer, deps Deps) {
	*p = Peer{sender: s, deps: deps, maxFrame: rawlink.MinFrame}
	p.hello = helloState{ours: uint16(s.cfg.Random.Uint32()) | 1, triesLeft: helloTries}
	s.peers = append(s.peers, p)
}

// Remove forgets a peer whose contact has ended. Call CountCrowd afterwards.
func (s *Sender) Remove(p *Peer) {
	s.peers = slices.DeleteFunc(s.peers, func(other *Peer) bool { return other == p })
}

// Handle takes a beacon or a hello from the peer.
func (p *Peer) Handle(now time.Duration, b discovery.Beacon) {
	crowdChanged := !p.hasBeacon || b.Settled != p.latest.Settled
	p.latest, p.hasBeacon, p.dormant = b, true, false
	if crowdChanged {
		p.sender.CountCrowd(now)
	}
	p.maxFrame = rawlink.Agree(p.sender.maxFrame, int(b.MaxFrame))
	p.deps.Session.Heard(b)
	if IsBroadcast(b) {
		p.hello.triesLeft, p.hello.next = helloTries, now
	} else {
		p.handleHello(b)
	}
}

// IsBroadcast reports whether b was sent to everyone. Otherwise it is a hello.
func IsBroadcast(b discovery.Beacon) bool { return b.Contact == 0 }

// MaxFrame returns the size of the largest frame that may be sent to the peer.
func (p *Peer) MaxFrame() int { return p.maxFrame }

// NoteUnicast notes that the peer has sent this device a unicast frame, and so can hear it.
func (p *Peer) NoteUnicast() { p.hearsUs = true }

// HearsUs reports whether the peer has sent this device a unicast frame.
func (p *Peer) HearsUs() bool { return p.hearsUs }

// Established reports whether each side has heard the other. Until then the peer is
// asked nothing, so an invented address draws only a few short frames.
func (p *Peer) Established() bool { return p.hasBeacon && p.hearsUs }
