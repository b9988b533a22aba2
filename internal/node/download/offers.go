package download

import (
	"bytes"
	"cmp"
	"container/heap"
	"math/bits"
	"slices"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/priority"
	"broadside/internal/proto/wire"
)

// These limit the offers that wait. One that is dropped is found again by a later round. Urgent
// offers have twice the room. The first two limits grow to the number of files that the device
// holds or wants, so that a first sync needs only one round.
const (
	maxOffers     = 65536
	maxPeerOffers = 16384
	// minPeerOffers is left to each peer, however full the others' queues are.
	minPeerOffers = 256
	maxDeferred   = 256
)

// These limit the transfers.
const (
	// maxTransfers also counts the complete files that wait for a commit.
	maxTransfers     = 2048
	maxPeerTransfers = 320
	// minPeerTransfers is left to each peer when others have taken the rest.
	minPeerTransfers = 8
)

// A workload is an amount of work that is outstanding with one peer.
type workload struct {
	requests int // for certificates
	files    int // that are asked about or being fetched
	blocks   int // that would arrive before the best offer's
}

// Certificates are fetched only a little ahead of the data, so that data flows at once
// however many files differ. They are asked for in bursts, so that several fit in a frame. A
// burst starts when all of the workload is under lowWater, and ends when any reaches highWater.
var (
	lowWater  = workload{requests: 16, files: 160, blocks: 3 * wire.Window / 2}
	highWater = workload{requests: 48, files: 208, blocks: 2 * wire.Window}
)

// An offer is a peer's unsigned claim to have a newer version. In a queue, its SizeBits
// leave out what has arrived already.
type offer = discovery.Record

// mostBlocks returns the most blocks that an offered file can have.
func mostBlocks(o offer) int { return int(uint64(1)<<min(o.SizeBits, 40)/certs.BlockSize) + 1 }

// compareOffers settles ties alike on every device, so that neighbours want the same files at
// the same time and one broadcast can serve them all.
func compareOffers(a, b offer) int {
	rank := func(o offer) priority.Rank { return priority.Rank{Priority: o.Priority, Remaining: uint64(o.SizeBits)} }
	if order := rank(a).Compare(rank(b)); order != 0 {
		return order
	}
	return bytes.Compare(a.File[:], b.File[:])
}

// compareRemaining is compareOffers without regard to priority.
func compareRemaining(a, b offer) int {
	return cmp.Or(cmp.Compare(a.SizeBits, b.SizeBits), bytes.Compare(a.File[:], b.File[:]))
}

// An offerQueue is a heap, in the order of compareOffers.
type offerQueue []offer

func (q offerQueue) Len() int           { return len(q) }
func (q offerQueue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q offerQueue) Less(i, j int) bool { return compareOffers(q[i], q[j]) < 0 }
func (q *offerQueue) Push(o any)        { *q = append(*q, o.(offer)) }

func (q *offerQueue) Pop() any {
	o := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	if len(*q) == 0 {
		*q = nil // This frees the memory of a long queue.
	}
	return o
}

// An offerSet holds one peer's offers, until each has led to a transfer or to nothing.
type offerSet struct {
	queue     offerQueue
	due       bool    // RequestCertificates may have something to do
	requested []offer // from the request for the certificate until its answer has been checked
	deferred  []offer // of files that are coming from another peer, in case that one fails
}

func (s *offerSet) hasDeferred(id certs.FileID) bool {
	return slices.ContainsFunc(s.deferred, func(o offer) bool { return o.File == id })
}

// hasWhole reports whether offers includes a complete copy of a file.
func hasWhole(offers []offer, id certs.FileID) bool {
	return slices.ContainsFunc(offers, func(o offer) bool { return o.File == id && !o.Partial })
}

// Offer queues the peer's claim to have a newer version of a file.
func (p *Peer) Offer(o discovery.Record) {
	d := p.downloader
	if len(p.offers.queue) >= d.offerLimit(o) {
		d.cfg.Monitor.CountDrop(monitor.TooManyOffers)
		return
	}
	for _, partial := range d.cfg.Store.File(o.File).Partials {
		if partial.Certificate.Stamp() == o.Stamp {
			o.SizeBits = uint8(bits.Len64(partial.Size - partial.Bytes))
			p.starvation.notePartial(o)
		}
	}
	heap.Push(&p.offers.queue, o)
	d.offers++
	p.offers.due = true
}

// offerLimit returns how long a peer's queue may be, if it is to take this offer.
func (d *Downloader) offerLimit(o offer) int {
	files := int(d.cfg.Inventory.Summary().Count)
	limit := max(maxPeerOffers, files)
	if d.offers >= max(maxOffers, files) {
		limit = minPeerOffers
	}
	if o.Priority > 0 {
		limit *= 2
	}
	return limit
}

// HasOffers reports whether any of the peer's offers waits for its turn.
func (p *Peer) HasOffers() bool { return len(p.offers.queue) > 0 }

// OffersDue reports whether RequestCertificates should be called.
func (p *Peer) OffersDue() bool { return p.offers.due }

// ProvidersRead says that the peer's offers need no longer wait for its provider records.
func (p *Peer) ProvidersRead() { p.offers.due = true }

// RequestCertificates has the peer asked for the certificates of its best offers.
func (p *Peer) RequestCertificates(now time.Duration) {
	if !p.offers.due {
		return
	}
	p.offers.due = false
	if !p.mayRequest(now) || !p.hasRoomForOffer(lowWater) {
		return
	}
	for p.hasRoomForOffer(highWater) {
		o := heap.Pop(&p.offers.queue).(offer)
		requested := p.dispatchOffer(o)
		if requested && slices.ContainsFunc(p.transfers, func(t *transfer) bool { return t.cert.Priority < o.Priority }) {
			// This covers a catalogue too, which may name an urgent file.
			p.downloader.commits.pacer.Delay(now)
		}
	}
}

func (p *Peer) mayRequest(now time.Duration) bool {
	return p.deps.Certificates.ProvidersKnown() && !p.deps.Admission.Banned(now)
}

// dispatchOffer drops, defers or requests an offer that has left the queue.
func (p *Peer) dispatchOffer(o offer) (requested bool) {
	d := p.downloader
	d.offers--
	t := d.transfers[o.File]
	switch {
	case !d.cfg.Inventory.ShouldFetch(o), slices.Contains(p.offers.requested, o):
	case d.takeovers.reservedForOther(o.File, p):
		p.deferOffer(o)
	case t == nil:
		p.offers.requested = append(p.offers.requested, o)
		p.deps.Certificates.Request(o)
		return true
	case t.sender != p, o.Stamp.After(t.stamp), t.offer.Partial && !o.Partial:
		p.deferOffer(o) // It may be of use when that transfer has ended.
	}
	return false
}

// hasRoomForOffer reports whether an offer waits, and the work that would go before it is
// under limit.
func (p *Peer) hasRoomForOffer(limit workload) bool {
	if !p.HasOffers() || len(p.offers.requested) >= limit.requests {
		return false
	}
	best := p.offers.queue[0]
	if !p.hasRoomForTransfer(best) {
		return false
	}
	bestRank := priority.Rank{Priority: best.Priority, Remaining: uint64(mostBlocks(best))}
	files, blocks := len(p.offers.requested), 0
	count := func(r priority.Rank) {
		if r.Compare(bestRank) <= 0 {
			blocks += min(int(r.Remaining), highWater.blocks)
		}
	}
	for _, o := range p.offers.requested {
		count(priority.Rank{Priority: o.Priority, Remaining: uint64(mostBlocks(o) / 2)})
	}
	for _, t := range p.transfers {
		count(t.rank())
		if t.cert.Priority >= best.Priority {
			files++
		}
	}
	return files < limit.files && blocks < limit.blocks
}

// hasRoomForTransfer holds the limits that apply whatever priority the offer claims. An urgent
// file has a little more room, so that it need not wait for the commit of thousands of others.
func (p *Peer) hasRoomForTransfer(o offer) bool {
	mine, all := len(p.offers.requested)+len(p.transfers), len(p.downloader.transfers)
	if o.Priority > 0 {
		all -= maxPeerTransfers
	}
	return mine < maxPeerTransfers && all < maxTransfers || mine < minPeerTransfers && all < 2*maxTransfers
}

// Answered says that the request for an offer's certificate is over.
func (p *Peer) Answered(o discovery.Record) {
	p.offers.requested = slices.DeleteFunc(p.offers.requested, func(other offer) bool { return other == o })
	p.offers.due = true
}

// cancelNeedlessRequests stops asking for certificates that have come from another peer.
// Otherwise a peer that never answers would be asked for ever.
func (p *Peer) cancelNeedlessRequests() {
	cancelled := p.deps.Certificates.Cancel(func(o offer) bool { return !p.downloader.cfg.Inventory.ShouldFetch(o) })
	for _, o := range cancelled {
		p.Answered(o)
	}
}

func (p *Peer) deferOffer(o offer) {
	switch {
	case slices.Contains(p.offers.deferred, o):
	case len(p.offers.deferred) < maxDeferred:
		p.offers.deferred = append(p.offers.deferred, o)
	default:
		p.downloader.cfg.Monitor.CountDrop(monitor.TooManyOffers)
	}
}

// deferBehindOthers defers an offer, and lets the other peers have first pick of the file.
func (p *Peer) deferBehindOthers(o offer) {
	p.speed.othersFirst = true
	p.deferOffer(o)
}

// requeueDeferred queues again the offers whose files nobody is fetching any more.
func (p *Peer) requeueDeferred() {
	if p.speed.othersFirst {
		return
	}
	d := p.downloader
	kept := p.offers.deferred[:0]
	for _, o := range p.offers.deferred {
		switch {
		case d.transfers[o.File] != nil || d.takeovers.reservedForOther(o.File, p):
			kept = append(kept, o)
		case d.cfg.Inventory.ShouldFetch(o):
			p.Offer(o)
		}
	}
	p.offers.deferred = kept
}
