package certsync

import (
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node/lane"
	"broadside/internal/proto/wire"
)

const (
	// ticketSize is the size of the number which starts each request, and which its answer repeats.
	ticketSize = 2
	// maxLookups bounds one peer's requests that wait for the disk.
	maxLookups = 128
	// Each ticketRefresh-th repeat of a request replaces the ticket that will be answered.
	// The asker keeps few of its old tickets, so it would otherwise seldom recognise the
	// answer of a slow device in a crowd.
	ticketRefresh = 4
)

// A lookupQueue holds one peer's requests for certificates, until they have been answered.
type lookupQueue struct {
	waiting    []lookup
	withWorker []lookup
}

type lookup struct {
	query
	ticket  [ticketSize]byte // the one to answer
	repeats int
}

// A query is the part of a lookup that the worker reads.
type query struct {
	id        certs.FileID
	tieBreak  [8]byte // the Tie of a certs.Stamp, which says which version is meant
	served    bool
	runChoice uint32 // chooses which runs of blocks to list, if not all fit
}

// find returns the lookup for a version, or nil.
func (q *lookupQueue) find(id certs.FileID, tie [8]byte) *lookup {
	for _, list := range [][]lookup{q.waiting, q.withWorker} {
		if i := slices.IndexFunc(list, func(l lookup) bool { return l.id == id && l.tieBreak == tie }); i >= 0 {
			return &list[i]
		}
	}
	return nil
}

func (p *Peer) handleCertificateRequest(now time.Duration, body []byte) error {
	if len(body) < wire.CertificateRequestSize {
		return wire.ErrMalformed
	}
	s, q := p.syncer, &p.lookups
	if len(q.waiting) == maxLookups {
		return wire.ErrBusy
	}
	ticket, id, tie := [ticketSize]byte(body), certs.FileID(body[ticketSize:]), [8]byte(body[ticketSize+len(certs.FileID{}):])
	if earlier := q.find(id, tie); earlier != nil {
		// The disk is slow, and one answer will do.
		earlier.repeats++
		if earlier.repeats%ticketRefresh == 0 {
			earlier.ticket = ticket
		}
		return nil
	}
	l := lookup{query: query{id: id, tieBreak: tie, served: s.cfg.Inventory.Serves(id)}, ticket: ticket}
	if len(s.cfg.Store.File(id).Partials) > 0 {
		l.served, l.runChoice = true, s.cfg.Random.Uint32()
		p.links.Follow(id)
	}
	q.waiting = append(q.waiting, l)
	s.startJob(now)
	return nil
}

// lookUpCertificates has the worker read the certificates that the peer has asked for.
func (p *Peer) lookUpCertificates(done func(now time.Duration)) {
	s, q := p.syncer, &p.lookups
	q.waiting, q.withWorker = nil, q.waiting
	batch := slices.Clone(q.withWorker) // Repeats may change the original while the worker runs.
	bodies := make([][]byte, len(batch))
	s.cfg.Worker.Do(lane.Certificates, func() {
		for i, l := range batch {
			bodies[i] = l.appendAnswer(make([]byte, ticketSize), s.cfg.Store)
		}
	}, func(now time.Duration) {
		for i, body := range bodies {
			copy(body, q.withWorker[i].ticket[:])
			if err := p.answers.Put(wire.Certificate, body); err != nil {
				s.cfg.Monitor.DropMessage(err)
			}
		}
		q.withWorker = nil
		done(now)
	})
}

// appendAnswer adds the holdings and the certificate, or nothing if the file is not served.
func (q query) appendAnswer(body []byte, store *filestore.Store) []byte {
	if !q.served {
		return body
	}
	c, holdings, err := store.Holdings(q.id, q.tieBreak)
	if err != nil {
		return body
	}
	signed := c.Marshal()
	body = appendHoldings(body, holdings, wire.MaxBody-len(body)-len(signed), q.runChoice)
	return append(body, signed...)
}
