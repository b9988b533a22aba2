package group

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/wire"
)

const (
	maxQueries = 64
	maxOffers  = 16
	inboxSize  = 128 // in packets

	// A request is repeated after firstWait, and each later wait is a quarter longer. So longSearch
	// has room for 12 requests. If a fifth of all packets are lost, the chance that all 12
	// exchanges fail is 5 in a million.
	firstWait               = 25 * time.Millisecond
	longSearch, shortSearch = 1350 * time.Millisecond, 300 * time.Millisecond
	// offerWait is how long a search waits for more offers after the first.
	offerWait = 100 * time.Millisecond
	// maxSearches and maxTries limit the searches and the downloads for one document, because
	// holders may keep coming and going.
	maxSearches, maxTries = 3, 6
)

// The errors of Fetch. It can also return the reason why a copy was refused.
var (
	errNotFound   = errors.New("no neighbour has it")
	errNoRadio    = errors.New("no neighbour can be asked until the radio has an address")
	errBusy       = errors.New("too many documents are being asked for at once")
	errHolderLost = errors.New("the neighbour that has it stopped sending")
)

// A Want describes the document that Fetch should get.
type Want struct {
	URL   string       // in the form that cache.Key returns
	Have  *cache.Entry // the copy that this device has already, or nil; only a newer one is fetched
	Check func(*cache.Entry) error
}

// A query is one search, together with the downloads from the holders that answered it.
type query struct {
	tag   byte
	ports []*port
	inbox chan received
}

// id returns the query's ID on a port. It consists of a random byte and the last two bytes of the
// port's address.
func (q *query) id(p *port) uint32 {
	a := p.addr.As4()
	return uint32(q.tag)<<16 | uint32(a[2])<<8 | uint32(a[3])
}

func (n *Node) beginQuery() (*query, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.ports) == 0 {
		return nil, errNoRadio
	} else if len(n.queries) == maxQueries {
		n.Counters.Add("too_many_queries", 1)
		return nil, errBusy
	}
	q := &query{tag: n.tags[0], ports: n.ports, inbox: make(chan received, inboxSize)}
	n.queries[q.tag] = q
	n.tags = n.tags[1:]
	return q, nil
}

func (n *Node) endQuery(q *query) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.queries, q.tag)
	n.tags = append(n.tags, q.tag)
}

// deliver passes a holder's packet to its query. Most packets belong to the queries of other
// devices, and are ignored.
func (n *Node) deliver(h received) {
	n.mu.Lock()
	q := n.queries[byte(h.ID>>16)]
	n.mu.Unlock()
	if q == nil || q.id(h.port) != h.ID {
		return
	}
	h.Data = bytes.Clone(h.Data)
	select {
	case q.inbox <- h:
	default:
		n.Counters.Add("dropped_inbox_full", 1)
	}
}

// Fetch gets a copy of a document from a neighbour, stores it in the cache, and returns it.
func (n *Node) Fetch(ctx context.Context, want Want) (*cache.Entry, error) {
	if len(want.URL) > wire.MaxURL {
		return nil, fmt.Errorf("the URL is too long to ask the neighbours for: over %d bytes", wire.MaxURL)
	}
	f := &fetch{Node: n, Want: want, refused: map[wire.MAC]bool{}, lastErr: errNotFound}
	for range maxSearches {
		q, err := n.beginQuery()
		if err != nil {
			return nil, err
		}
		e, again := f.searchAndDownload(ctx, q)
		n.endQuery(q)
		if e != nil {
			return e, nil
		} else if !again {
			break
		}
	}
	return nil, cmp.Or(ctx.Err(), f.lastErr)
}

// A fetch is the state of one call of Fetch.
type fetch struct {
	*Node
	Want
	refused map[wire.MAC]bool
	tries   int
	lastErr error
}

// searchAndDownload makes one search, and tries its offers in turn. It sets again if a holder
// stopped sending, because another search may then succeed.
func (f *fetch) searchAndDownload(ctx context.Context, q *query) (_ *cache.Entry, again bool) {
	for _, offer := range f.search(ctx, q) {
		f.tries++
		if f.tries > maxTries || ctx.Err() != nil {
			return nil, false
		}
		e, err := f.download(ctx, q, offer)
		switch {
		case err == nil:
			f.Counters.Add("documents_received", 1)
			return e, false
		case ctx.Err() != nil:
			return nil, false
		case errors.Is(err, errHolderLost):
			f.Counters.Add("holders_lost", 1)
			f.lastErr = err
			again = true
		default:
			f.Counters.Add("copies_refused", 1)
			f.lastErr = fmt.Errorf("a neighbour has a copy, but %w", err)
			f.refused[offer.Sender] = true
		}
	}
	return nil, again
}

// search asks the neighbours for the document. It returns the offers that are new enough, best
// first.
func (f *fetch) search(ctx context.Context, q *query) (offers []received) {
	oldest, length := wire.AnyDate, longSearch
	if f.Have != nil {
		length = shortSearch
		// A date in the future is not used as the minimum, because it would exclude every
		// honest copy.
		if plausible(f.Have.Date) {
			oldest = f.Have.Date + 1
		}
	}
	deadline, repeat := time.NewTimer(length), time.NewTimer(0)
	for wait := firstWait; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-deadline.C:
			slices.SortStableFunc(offers, func(a, b received) int { return cmp.Compare(rank(b.Date), rank(a.Date)) })
			return offers
		case <-repeat.C:
			repeat.Reset(wait)
			wait += wait / 4
			f.request(ctx, q, oldest)
		case h := <-q.inbox:
			if !f.wanted(h, oldest) || slices.ContainsFunc(offers, func(o received) bool { return o.Sender == h.Sender }) {
				continue
			}
			if len(offers) == maxOffers {
				f.Counters.Add("dropped_too_many_offers", 1)
				continue
			}
			offers = append(offers, h)
			if len(offers) == 1 {
				deadline.Reset(offerWait)
			}
		}
	}
}

func (f *fetch) request(ctx context.Context, q *query, oldest int64) {
	for _, p := range q.ports {
		for _, channel := range f.Channels {
			f.Counters.Add("requests_sent", 1)
			f.send(ctx, f.requestLimit, p, channel, wire.Packet{Type: wire.Request, ID: q.id(p), Seq: wire.WantsEnvelope, URL: f.URL, Date: oldest})
		}
	}
}

func (f *fetch) wanted(h received, oldest int64) bool {
	return h.Type == wire.Have && !f.refused[h.Sender] && (oldest == wire.AnyDate || h.Date >= oldest) && (f.Have == nil || h.Date != f.Have.Date)
}

// plausible reports whether a date is at most a day ahead of this device's clock.
func plausible(date int64) bool { return date <= time.Now().Add(24*time.Hour).UnixMilli() }

// rank returns the value by which offers are sorted. Dates in the future rank below all others.
// They keep their order among themselves, because it may be this device's clock that is wrong.
func rank(date int64) int64 {
	if plausible(date) {
		return max(date, 0)
	}
	return date - 1<<62 - 1<<62
}
