// Package node is one device's side of the protocol. It only joins these parts, each of which
// is a package below this one and owns its state:
//
//   - admission decides who counts as a peer, and how much airtime each may have.
//   - beacon sends beacons, greets peers, and notices when they have gone.
//   - inventory knows what the device holds and wants, and finds out how a peer differs.
//   - certsync exchanges provider records and certificates.
//   - download fetches files.
//   - upload serves them.
//
// No part imports another, or this package. Each names what it needs in small interfaces, which
// New and addPeer connect. receive.go passes each message to its part, and send.go decides which
// part fills the next frame.
//
// A Node has no socket, clock or goroutine. After New it never waits for a disk or a signature
// check, but hands such work to a workqueue.Worker. Its owner feeds it frames, asks it for frames, and
// makes sure that only one call runs at a time. Package engine does so in real time, and package
// sim in virtual time.
package node

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/node/admission"
	"broadside/internal/node/beacon"
	"broadside/internal/node/certsync"
	"broadside/internal/node/download"
	"broadside/internal/node/inventory"
	"broadside/internal/node/monitor"
	"broadside/internal/node/upload"
	"broadside/internal/node/workqueue"
	"broadside/internal/status"
	"broadside/rawlink"
)

// tickInterval is the time between ticks, which do the work that needs no precise time.
const tickInterval = 100 * time.Millisecond

// Config is what a Node is made from. Its functions must return at once, and may be nil.
type Config struct {
	Store     *filestore.Store
	Trust     *certs.Trust // the one that Store was opened with
	Subscribe pattern.List
	Addr      rawlink.Addr
	MaxFrame  int // 0 while there is no radio
	Worker    workqueue.Worker
	// Context, if set, ends work that could keep the Worker for minutes.
	Context context.Context
	Random  *rand.Rand
	// Log is called while the owner holds its lock on the node, so it must not wait for
	// its output. The daemon's log only queues each line.
	Log *slog.Logger

	// Contact is told when each contact begins and ends.
	Contact func(c status.Contact, ended bool)
	// Signal gives how strongly the card hears a peer, in dBm, or 0 if it cannot say.
	Signal func(rawlink.Addr) int
	// SendRate gives the rate of frames to a peer, in Mbit/s, or 0 if the card cannot say.
	SendRate func(rawlink.Addr) float64
	// BroadcastRate gives the rate of broadcasts in Mbit/s. Without it, no content is broadcast.
	BroadcastRate func() float64
	// Congested says whether frames to a peer have to wait. The owner calls Next when that is over.
	Congested func(rawlink.Addr) bool
	// Name gives what people are to see in place of a peer's address.
	Name func(rawlink.Addr) string

	// Changes replaces Store.Changes. A secondary node must pass the Changes of its own
	// filestore.ChangeReader.
	Changes func() []certs.FileID
	// Secondary is set for a second node on a store. It skips the commit of progress every second,
	// and the decoding of encodings that are left over, because the primary node does those.
	Secondary bool
}

// A Node is one device. Times are durations since any fixed moment.
type Node struct {
	cfg Config

	admission *admission.Controller
	beacons   *beacon.Sender
	inventory *inventory.Inventory
	certsync  *certsync.Syncer
	download  *download.Downloader
	upload    *upload.Uploader

	monitor  *monitor.Monitor
	contacts *monitor.ContactLog

	peers  []*peer
	byAddr map[rawlink.Addr]*peer

	control                    controlTurns
	nextTick                   time.Duration
	framesSent, framesReceived uint64
}

// New reads what the store holds and wants, and returns a node that is ready to send its
// first beacon.
func New(cfg Config) *Node {
	if cfg.Changes == nil {
		cfg.Changes = cfg.Store.Changes
	}
	n := &Node{cfg: cfg, byAddr: map[rawlink.Addr]*peer{}, monitor: monitor.New(cfg.Log, cfg.Name)}
	n.contacts = monitor.NewContactLog(n.monitor, cfg.Contact)
	n.admission = admission.New(cfg.Random, n.monitor)
	n.inventory = inventory.New(inventory.Config{
		Store: cfg.Store, Trust: cfg.Trust, Changes: cfg.Changes, Worker: cfg.Worker, Monitor: n.monitor,
	})
	n.beacons = beacon.New(beacon.Config{Inventory: n.inventory, Flooded: n.admission.Flooded, Random: cfg.Random}, cfg.MaxFrame)
	n.certsync = certsync.New(certsync.Config{
		Store: cfg.Store, Trust: cfg.Trust, Worker: cfg.Worker, Random: cfg.Random, Monitor: n.monitor,
		Inventory: n.inventory,
	})
	n.upload = upload.New(upload.Config{
		Store: cfg.Store, Worker: cfg.Worker, Random: cfg.Random, Monitor: n.monitor,
		Inventory: n.inventory, Flooded: n.admission.Flooded, BroadcastRate: cfg.BroadcastRate,
	})
	n.download = download.New(download.Config{
		Store: cfg.Store, Trust: cfg.Trust, Worker: cfg.Worker, Random: cfg.Random, Monitor: n.monitor,
		Inventory: n.inventory, LocalFiles: n.upload, Flooded: n.admission.Flooded, Started: n.beacons.NoteDownload,
		Context: cmp.Or(cfg.Context, context.Background()), Secondary: cfg.Secondary,
	})
	n.inventory.Load(cfg.Subscribe, inventory.Listeners{
		Announce:    n.beacons.Announce,
		KeysChanged: []func(){n.upload.DropCache, n.certsync.DropAnswers, n.download.StopRetired},
	})
	return n
}

// SetRadio ends every contact and goes on with another radio, or with none if maxFrame is 0.
func (n *Node) SetRadio(now time.Duration, addr rawlink.Addr, maxFrame int) {
	for len(n.peers) > 0 {
		n.removePeer(now, n.peers[0])
	}
	n.cfg.Addr, n.cfg.MaxFrame = addr, maxFrame
	n.beacons.SetMaxFrame(maxFrame)
	n.beacons.Reschedule(now)
	n.admission.DropChallenges()
}

// Reconfigure replaces the subscriptions, and works out afresh what the device wants under
// them and under the CAs that are trusted now.
func (n *Node) Reconfigure(now time.Duration, subscribe pattern.List) {
	n.inventory.Reconfigure(now, subscribe)
	n.certsync.RereadProviders()
	n.download.StopUnsubscribed(subscribe)
}

func (n *Node) tick(now time.Duration) {
	n.nextTick = now + tickInterval
	if len(n.peers) == 0 {
		// A device that is alone ticks with each beacon instead, and so wakes up half as often.
		n.nextTick += tickInterval
	}
	n.monitor.Tick(now)
	n.reviewPeers(now)
	n.evict(now, n.admission.ReviewFlood(now, n.inventory.Crowd()))
	n.admission.ReviewAirtime(now)
	n.certsync.Tick(now)
	n.inventory.Refresh(now)
	n.inventory.SetBusy(now, n.busy(now))
	if n.download.InProgress() {
		n.beacons.NoteDownload(now)
	}
	n.beacons.CountCrowd(now)
	n.download.Tick(now)
	n.upload.Tick(now)
}
