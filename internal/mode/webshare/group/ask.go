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
	inboxSize  = 128 // packets

	// A request is repeated after firstWait, and each later wait is a quarter longer. With a
	// fifth of the packets lost, all 12 exchanges that fit in longSearch fail 5 times in a million.
	firstWait               = 25 * time.Millisecond
	longSearch, shortSearch = 1350 * time.Millisecond, 300 * time.Millisecond
	// gathering is for how long further offers are awaited after the first.
	gathering = 100 * time.Millisecond
	// maxSearches and maxTries bound the work for one document, as holders come and go.
	maxSearches, maxTries = 3, 6
)

// The errors of Fetch, besides the reasons for refusing a copy.
var (
	errNobody  = errors.New("no neighbour has it")
	errNoRadio = errors.New("no neighbour can be asked until the radio has an address")
	errBusy    = errors.New("too many documents are being asked for at once")
	errLeft    = errors.New("the neighbour that has it stopped sending")
)

// A Want is a document to ask for.
type Want struct {
	URL   string       // as cache.Key gives it
	Have  *cache.Entry // which will do if nobody has a newer one; or nil
	Check func(*cache.Entry) error
}

// A query is one search, and the transfers from those that answered it.
type query struct {
	tag   byte
	ports []*port
	inbox chan heard
}

// id is a random byte, and the last two of the address.
func (q *query) id(p *port) uint32 {
	a := p.addr.As4()
	return uint32(q.tag)<<16 | uint32(a[2])<<8 | uint32(a[3])
}

func (n *Node) begin() (*query, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.ports) == 0 {
		return nil, errNoRadio
	} else if len(n.queries) == maxQueries {
		n.Counters.Add("too_many_queries", 1)
		return nil, errBusy
	}
	q := &query{tag: n.tags[0], ports: n.ports, inbox: make(chan heard, inboxSize)}
	n.queries[q.tag], n.tags = q, n.tags[1:]
	return q, nil
}

func (n *Node) end(q *query) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.queries, q.tag)
	n.tags = append(n.tags, q.tag)
}

// deliver hands a holder's packet to its query. Most that are overheard are for others.
func (n *Node) deliver(h heard) {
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

// Fetch puts a neighbour's copy into the cache, and returns it.
func (n *Node) Fetch(ctx context.Context, want Want) (*cache.Entry, error) {
	if len(want.URL) > wire.MaxURL {
		return nil, fmt.Errorf("the URL is too long to ask the neighbours for: over %d bytes", wire.MaxURL)
	}
	f := &fetch{Node: n, Want: want, refused: map[wire.MAC]bool{}, why: errNobody}
	for range maxSearches {
		q, err := n.begin()
		if err != nil {
			return nil, err
		}
		e, again := f.round(ctx, q)
		n.end(q)
		if e != nil {
			return e, nil
		} else if !again {
			break
		}
	}
	return nil, cmp.Or(ctx.Err(), f.why)
}

// A fetch is the state of one call of Fetch.
type fetch struct {
	*Node
	Want
	refused map[wire.MAC]bool
	tries   int
	why     error
}

// round tries the offers of one search in turn. It is worth another if a holder was lost.
func (f *fetch) round(ctx context.Context, q *query) (_ *cache.Entry, again bool) {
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
		case errors.Is(err, errLeft):
			f.Counters.Add("holders_lost", 1)
			f.why, again = err, true
		default:
			f.Counters.Add("copies_refused", 1)
			f.why, f.refused[offer.Sender] = fmt.Errorf("a neighbour has a copy, but %w", err), true
		}
	}
	return nil, again
}

// search returns the offers that are new enough, the best first.
func (f *fetch) search(ctx context.Context, q *query) (offers []heard) {
	oldest, length := wire.AnyDate, longSearch
	if f.Have != nil {
		// A date in the future is no floor, or it would keep out every honest copy.
		length = shortSearch
		if plausible(f.Have.Date) {
			oldest = f.Have.Date + 1
		}
	}
	end, repeat := time.NewTimer(length), time.NewTimer(0)
	for wait := firstWait; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-end.C:
			slices.SortStableFunc(offers, func(a, b heard) int { return cmp.Compare(rank(b.Date), rank(a.Date)) })
			return offers
		case <-repeat.C:
			repeat.Reset(wait)
			wait += wait / 4
			f.request(ctx, q, oldest)
		case h := <-q.inbox:
			if !f.wanted(h, oldest) || slices.ContainsFunc(offers, func(o heard) bool { return o.Sender == h.Sender }) {
				continue
			}
			if len(offers) == maxOffers {
				f.Counters.Add("dropped_too_many_offers", 1)
			} else if offers = append(offers, h); len(offers) == 1 {
				end.Reset(gathering)
			}
		}
	}
}

func (f *fetch) request(ctx context.Context, q *query, oldest int64) {
	for _, p := range q.ports {
		for _, channel := range f.Channels {
			f.Counters.Add("requests_sent", 1)
			f.send(ctx, f.askPace, p, channel, wire.Packet{Type: wire.Request, ID: q.id(p), Seq: wire.WantsEnvelope, URL: f.URL, Date: oldest})
		}
	}
}

func (f *fetch) wanted(h heard, oldest int64) bool {
	return h.Type == wire.Have && !f.refused[h.Sender] && (oldest == wire.AnyDate || h.Date >= oldest) && (f.Have == nil || h.Date != f.Have.Date)
}

// plausible reports whether a date is at most a day ahead of this device's clock.
func plausible(date int64) bool { return date <= time.Now().Add(24*time.Hour).UnixMilli() }

// rank puts the dates in the future last. They keep their order, since it may be this
// device's clock that is behind.
func rank(date int64) int64 {
	if plausible(date) {
		return max(date, 0)
	}
	return date - 1<<62 - 1<<62
}
