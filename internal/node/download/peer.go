package download

import (
	"iter"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/node/scheduler"
	"broadside/internal/proto/timing"
)

// A Peer is what is being taken from one peer.
type Peer struct {
	downloader *Downloader
	deps       Deps
	gone       bool
	// receiverUsed is set by the first transfer or data. Each frame makes the node ask every peer for
	// its deadline, and in a crowd most peers send nothing, so this saves looking at their receivers.
	receiverUsed bool

	offers     offerSet
	transfers  []*transfer // those that have blocks on order
	receiver   *bulk.Receiver
	speed      speedMeter
	starvation starvationGuard

	received uint64 // bytes of verified data
	files    int    // that were completed, without catalogues
}

// Deps are what a Peer needs from the other parts.
type Deps struct {
	Admission    Admission
	Certificates Certificates
}

// Admission is what admission control knows of the peer.
type Admission interface {
	scheduler.Peer
	HeardAt() time.Duration
	Delivering(now time.Duration) bool
	MayTakeOver() bool
	Banned(now time.Duration) bool
	NoteVerifiedBlock()
	Penalize(now time.Duration)
	PenaltiesLifted() int
}

// Certificates asks the peer for certificates. Each answer leads to a call of Answered, and
// before that, if it is good, to a call of Prepare.
type Certificates interface {
	// ProvidersKnown reports whether this device has seen all of the peer's provider records.
	ProvidersKnown() bool
	Request(offer discovery.Record)
	Cancel(needless func(offer discovery.Record) bool) (cancelled []discovery.Record)
	RoundTrip() time.Duration
}

// Add sets up p for a new peer.
func (d *Downloader) Add(p *Peer, deps Deps) {
	*p = Peer{downloader: d, deps: deps}
	p.receiver = bulk.NewReceiver(sink{p}, &d.totals.Discarded, uint16(d.cfg.Random.Uint32()))
	d.peers = append(d.peers, p)
}

// Remove forgets a peer whose contact has ended, and leaves its files to other peers.
func (d *Downloader) Remove(p *Peer) {
	p.gone = true
	p.Abandon()
	d.peers = slices.DeleteFunc(d.peers, func(other *Peer) bool { return other == p })
}

// Abandon leaves to other peers all that this one was to deliver.
func (p *Peer) Abandon() {
	p.downloader.offers -= len(p.offers.queue)
	p.offers.queue, p.offers.deferred = nil, nil
	for len(p.transfers) > 0 {
		p.downloader.stop(p.transfers[0])
	}
}

// Reputation implements scheduler.Peer.
func (p *Peer) Reputation(now time.Duration) scheduler.Reputation {
	return p.deps.Admission.Reputation(now)
}

// Busy reports whether files are coming from the peer, or are about to.
func (p *Peer) Busy() bool {
	return len(p.transfers)+len(p.offers.queue)+len(p.offers.deferred)+len(p.offers.requested) > 0
}

// Downloading reports whether any file is on order from the peer.
func (p *Peer) Downloading() bool { return len(p.transfers) > 0 }

// IsSenderOf reports whether a file is coming from this peer, or has come and is not installed yet.
func (p *Peer) IsSenderOf(id certs.FileID) bool {
	t := p.downloader.transfers[id]
	return t != nil && t.sender == p
}

// Received returns the verified bytes and the complete files that have come from the peer.
func (p *Peer) Received() (bytes uint64, files int) { return p.received, p.files }

// Transfers yields each file that is on order, with the size of the form that is being fetched.
func (p *Peer) Transfers() iter.Seq2[*certs.Certificate, uint64] {
	return func(yield func(*certs.Certificate, uint64) bool) {
		for _, t := range p.transfers {
			if !yield(t.cert, t.blob.Size) {
				return
			}
		}
	}
}

// HandleBeacon takes the summary from the peer's latest beacon.
func (p *Peer) HandleBeacon(theirs discovery.Summary) {
	p.starvation.seedFrom(theirs)
	p.offers.due = p.HasOffers()
}

// HandleData takes a message with data from the peer, or one that says that it lacks a blob.
func (p *Peer) HandleData(now time.Duration, kind byte, body []byte) error {
	p.receiverUsed = true
	return p.receiver.Handle(now, kind, body)
}

// OrderDeadline returns when AppendOrder has something to add.
func (p *Peer) OrderDeadline() time.Duration {
	if !p.receiverUsed {
		return timing.Never
	}
	return p.receiver.Deadline()
}

// AppendOrder adds to a frame a Want message, which acknowledges blocks and orders more.
func (p *Peer) AppendOrder(now time.Duration, frame []byte) []byte {
	// The window is divided among the senders. For a sender that delivers, only the others that
	// deliver are counted.
	delivering := p.deps.Admission.Delivering(now)
	p.receiver.SetRivals(p.downloader.countPeers(func(other *Peer) bool {
		return other != p && other.Downloading() && (!delivering || other.deps.Admission.Delivering(now))
	}))
	return p.receiver.Append(now, frame)
}

// tick stops the transfers that have become needless or that another peer would do better,
// and takes up again the offers that were waiting for others.
func (p *Peer) tick(now time.Duration) {
	measured := p.speed.measure(now, p.received, p.Downloading() && p.downloader.writer.room() > 0)
	for _, t := range slices.Clone(p.transfers) {
		p.reviewTransfer(now, t, measured)
	}
	p.requeueDeferred()
	p.cancelNeedlessRequests()
	p.reviewStarvation(now)
	p.offers.due = p.HasOffers()
}

// reviewTransfer stops, moves or advertises a transfer. measured says that a sample of the peer's
// speed has just ended.
func (p *Peer) reviewTransfer(now time.Duration, t *transfer, measured bool) {
	d := p.downloader
	if done, _ := t.incoming.Result(); done {
		d.stop(t)
		return
	}
	if original := d.localCopyOf(t); original != nil {
		d.copyLocally(t, original)
		d.stop(t)
		return
	}
	if measured && p.otherMayBeFaster(now, t) {
		p.failedToDeliver(now)
		p.deferBehindOthers(t.offer)
		d.stop(t)
		return
	}
	if measured && t.inIndex {
		advertised := d.cfg.Inventory.AdvertisePartial(t.id, !t.advertised)
		t.advertised = t.advertised || advertised
	}
	p.considerTakeover(now, t)
}
