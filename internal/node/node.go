// Package node is one device's share of the protocol. It joins discovery, bulk
// transfer and the store, and decides who is served what.
//
// A Node has no socket, clock or goroutine, and after New it never waits for a
// disk or a signature: it hands such work to a Worker. Its owner feeds it frames,
// asks it for frames, and makes sure that only one call runs at a time. The
// daemon does so on a radio; the simulator does so in virtual time.
package node

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/proto/timing"
	"broadside/internal/status"
	"broadside/rawlink"
)

// tickInterval paces the chores that need no precision.
const tickInterval = 100 * time.Millisecond

// A Lane is a queue of work that is done in order. Lanes do not wait for each
// other, so a slow sync delays no write, and neither delays a read.
type Lane int

// The lanes. An owner needs to know only how many there are, and which is slow.
const (
	laneRead Lane = iota
	laneWrite
	// LaneCommit waits for the disk to flush, and is by far the slowest.
	LaneCommit
	laneCertificates
	laneSignatures
	laneDecode
	// Lanes is how many there are.
	Lanes
)

// A Worker does a node's slow work.
type Worker interface {
	// Do returns at once. Later it calls work, outside the node, and then done,
	// as it would a method of the node. The node bounds how much is queued.
	Do(lane Lane, work func(), done func(now time.Duration))
}

// Config is what a Node is made from.
type Config struct {
	Store     *filestore.Store
	Trust     *certs.Trust // the store's
	Subscribe pattern.List
	Addr      rawlink.Addr
	MaxFrame  int // 0 while there is no radio
	Worker    Worker
	// Context, if set, ends work that could keep the Worker for minutes.
	Context context.Context
	Random  *rand.Rand
	Log     *slog.Logger
	// Contact, if set, is told when each contact begins and ends. It must return
	// at once.
	Contact func(c status.Contact, ended bool)
	// Signal, if set, gives at once how strongly the card hears a peer, in dBm, or
	// 0 if it cannot say.
	Signal func(rawlink.Addr) int
	// SendRate, if set, gives at once the rate of frames to a peer, in Mbit/s, or 0
	// if the card cannot say.
	SendRate func(rawlink.Addr) float64
	// BroadcastRate gives likewise that of broadcasts. Without it, no content is
	// broadcast.
	BroadcastRate func() float64
	// Congested, if set, says at once whether frames to a peer have to wait. The owner
	// calls Next when that is over.
	Congested func(rawlink.Addr) bool
	// Name, if set, gives at once what people are to see in place of a peer's address.
	Name func(rawlink.Addr) string
	// Changes stands in for the store's, which only one node can take.
	Changes func() []certs.FileID
	// Secondary says that another node on the store sees to checkpoints, and to
	// encodings that are left over.
	Secondary bool
}

// A Node is one device. Times are durations since any fixed moment.
type Node struct {
	cfg     Config
	finder  discovery.Finder
	library library
	chunks  chunkCache
	group   bulk.Group
	writer  writer
	commits commitClock
	decoder decoder
	checker checker
	clerk   clerk

	peers   []*peer
	byAddr  map[rawlink.Addr]*peer
	recent  []pastContact
	fetches map[certs.FileID]*fetch
	offers  int // in all the peers' queues

	flood    flood
	probe    probe
	roll     roll
	ration   ration
	contests contests
	logs     timing.Budget

	beacons  beaconClock
	turns    turns
	nextTick time.Duration

	bytes    status.Bytes
	counters status.Counters
	discards bulk.Counts
	health   map[concern]status.Warning
	later    laterClock
}

// New reads what the store holds and wants, and returns a node that is ready to
// send its first beacon.
func New(cfg Config) *Node {
	if cfg.Changes == nil {
		cfg.Changes = cfg.Store.Changes
	}
	n := &Node{
		cfg:     cfg,
		byAddr:  map[rawlink.Addr]*peer{},
		fetches: map[certs.FileID]*fetch{},
		health:  map[concern]status.Warning{},
		later:   laterClock{},
	}
	n.counters.Refused = map[string]uint64{
		refusedForged: 0, refusedOlder: 0, refusedUntrusted: 0, refusedRetired: 0, refusedUnasked: 0,
	}
	n.counters.Dropped = map[string]uint64{}
	n.contests.heirs = map[certs.FileID]heir{}
	n.chunks.init(n)
	n.group.Urgent = n.chunks.urgent
	n.commits.init()
	n.openLibrary()
	return n
}

// SetRadio ends every contact and goes on with another radio, or if maxFrame is 0
// with none.
func (n *Node) SetRadio(now time.Duration, addr rawlink.Addr, maxFrame int) {
	for len(n.peers) > 0 {
		n.forget(now, n.peers[0])
	}
	n.cfg.Addr, n.cfg.MaxFrame, n.beacons.next = addr, maxFrame, now
	n.roll.calls = nil
}

func (n *Node) tick(now time.Duration) {
	n.nextTick = now + tickInterval
	if len(n.peers) == 0 {
		n.nextTick += tickInterval // the next beacon comes first: one wake-up, not two
	}
	n.expirePeers(now)
	n.expireLater(now)
	n.reviewFlood(now)
	n.reviewRation(now)
	n.checkSignature(now)
	n.noteSignals()
	if n.cfg.BroadcastRate != nil {
		n.group.Rate = n.cfg.BroadcastRate()
	}
	n.group.Expire(now)
	n.refresh(now)
	n.reviewFetches(now)
	n.flushWrites(true)
	if !n.cfg.Secondary {
		n.decodeIfDue(now)
	}
	n.chunks.tick(now, n.countPeers(func(p *peer) bool { return p.sender.Active(now) && (p.sender.Taking(now) || !p.rivalled()) }))
	if !n.cfg.Secondary && n.cfg.Store.Pending() {
		n.commits.request(checkpointInterval)
	}
}
