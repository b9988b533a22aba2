package node

import (
	"bytes"
	"cmp"
	"container/heap"
	"math/bits"
	"slices"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/proto/wire"
)

// Limits on offers that wait. One that is dropped is found again by a later
// round. Urgent ones have twice the room. A device with more files than the first two
// has room for an offer of each, or a first sync would take a round for each queueful.
const (
	maxOffers     = 65536
	maxPeerOffers = 16384
	// leastPeerOffers holds however full the other peers' queues are.
	leastPeerOffers = 256
	maxParked       = 256
)

// Certificates are fetched only a little ahead of the data, so that data flows
// at once however many files differ, and in bursts, so that they share frames.
// A burst starts under all the low marks and ends at any high mark.
const (
	lowAsked, highAsked   = 16, 48
	lowInHand, highInHand = 160, 208 // files asked about or being fetched
	lowAhead, highAhead   = 3 * wire.Window / 2, 2 * wire.Window
)

const (
	// maxFetches also counts complete files that wait for a commit.
	maxFetches     = 2048
	maxPeerFetches = 320
	// leastPeerFetches is left to each peer when others have taken the rest.
	leastPeerFetches = 8
)

// An offer is a peer's unsigned claim to have a newer version. Its SizeBits
// leave out what is here already.
type offer discovery.Record

// blocks returns the most that the file can take.
func (o offer) blocks() int { return int(uint64(1)<<min(o.SizeBits, 40)/certs.BlockSize) + 1 }

// compareRemainder settles ties alike on every device, so that neighbours want the
// same files at the same time.
func compareRemainder(a, b offer) int {
	if a.SizeBits != b.SizeBits {
		return cmp.Compare(a.SizeBits, b.SizeBits)
	}
	return bytes.Compare(a.File[:], b.File[:])
}

// An offerQueue is a heap: by priority, then whichever will finish sooner.
type offerQueue []offer

func (q offerQueue) Len() int      { return len(q) }
func (q offerQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q offerQueue) Less(i, j int) bool {
	if q[i].Priority != q[j].Priority {
		return q[i].Priority > q[j].Priority
	}
	return compareRemainder(q[i], q[j]) < 0
}
func (q *offerQueue) Push(o any) { *q = append(*q, o.(offer)) }
func (q *offerQueue) Pop() any {
	o := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	if len(*q) == 0 {
		*q = nil
	}
	return o
}

func (p *peer) offer(r discovery.Record) {
	n := p.node
	files := int(n.finder.Summary().Count)
	limit := max(maxPeerOffers, files)
	if n.offers >= max(maxOffers, files) {
		limit = leastPeerOffers
	}
	if r.Priority > 0 {
		limit *= 2
	}
	if len(p.offers) >= limit {
		n.counters.Dropped["too_many_offers"]++
		return
	}
	for _, partial := range n.cfg.Store.File(r.File).Partials {
		if partial.Certificate.Stamp() == r.Stamp {
			r.SizeBits = uint8(bits.Len64(partial.Size - partial.Bytes))
			p.share.noteBegun(offer(r))
		}
	}
	heap.Push(&p.offers, offer(r))
	n.offers++
	p.offersDue = true
}

// takeOffers asks for the certificates of the best offers.
func (p *peer) takeOffers(now time.Duration) {
	if !p.offersDue {
		return
	}
	p.offersDue = false
	if !p.trustSettled() || now < p.shunnedUntil || !p.under(lowAsked, lowInHand, lowAhead) {
		return
	}
	for p.under(highAsked, highInHand, highAhead) {
		o := heap.Pop(&p.offers).(offer)
		if p.takeOffer(o) && slices.ContainsFunc(p.fetches, func(f *fetch) bool { return f.cert.Priority < o.Priority }) {
			p.node.commits.expect(now)
		}
	}
}

// takeOffer deals with an offer that has left the queue, and reports whether its
// certificate is to be asked for.
func (p *peer) takeOffer(o offer) bool {
	n, q := p.node, &p.certificates
	n.offers--
	switch f := n.fetches[o.File]; {
	case !n.wants(o), slices.Contains(q.asked, o):
	case p.barred(o.File), f != nil && (f.giver != p || o.Stamp.After(f.stamp) || f.offer.Partial && !o.Partial):
		p.park(o)
	case f == nil:
		q.asked = append(q.asked, o)
		q.requests.Add(o)
		return true
	}
	return false
}

// under reports whether there is an offer, and less than the given amounts of
// work that would go before it.
func (p *peer) under(asked, inHand, ahead int) bool {
	q := &p.certificates
	if len(p.offers) == 0 || len(q.asked) >= asked || !p.hasFetchRoom() {
		return false
	}
	best := p.offers[0]
	inHand -= len(q.asked)
	weigh := func(priority uint8, blocks int) {
		if priority > best.Priority || priority == best.Priority && blocks <= best.blocks() {
			ahead -= min(blocks, highAhead)
		}
	}
	for _, o := range q.asked {
		weigh(o.Priority, o.blocks()/2)
	}
	for _, f := range p.fetches {
		weigh(f.cert.Priority, f.download.Missing())
		if f.cert.Priority >= best.Priority {
			inHand--
		}
	}
	return inHand > 0 && ahead > 0
}

// hasFetchRoom holds whatever priority the peer's offers claim. An urgent file has
// a little more, so as not to wait for the commit of thousands of others.
func (p *peer) hasFetchRoom() bool {
	mine, all := len(p.certificates.asked)+len(p.fetches), len(p.node.fetches)
	if p.offers[0].Priority > 0 {
		all -= maxPeerFetches
	}
	return mine < maxPeerFetches && all < maxFetches || mine < leastPeerFetches && all < 2*maxFetches
}

func (p *peer) answeredOffer(o offer) {
	q := &p.certificates
	q.asked = slices.DeleteFunc(q.asked, func(other offer) bool { return other == o })
	p.offersDue = true
}

// cancelRequests stops asking for certificates that have come from another peer, or
// this one could be asked for ever.
func (p *peer) cancelRequests() {
	p.certificates.requests.Cancel(func(o offer) bool {
		needless := !p.node.wants(o)
		if needless {
			p.answeredOffer(o)
		}
		return needless
	})
}

func (p *peer) hasParked(id certs.FileID) bool {
	return slices.ContainsFunc(p.parked, func(o offer) bool { return o.File == id })
}

// hasWhole reports whether the peer has a parked offer of all of a file.
func (p *peer) hasWhole(id certs.FileID) bool {
	return slices.ContainsFunc(p.parked, func(o offer) bool { return o.File == id && !o.Partial })
}

func (p *peer) park(o offer) {
	switch {
	case slices.Contains(p.parked, o):
	case len(p.parked) < maxParked:
		p.parked = append(p.parked, o)
	default:
		p.node.counters.Dropped["too_many_offers"]++
	}
}

// unpark queues again the offers whose files nobody is fetching any more.
func (p *peer) unpark() {
	if p.pace.yielding {
		return
	}
	p.parked = slices.DeleteFunc(p.parked, func(o offer) bool {
		free := p.node.fetches[o.File] == nil && !p.barred(o.File)
		if free && p.node.wants(o) {
			p.offer(discovery.Record(o))
		}
		return free
	})
}
