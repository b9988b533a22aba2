package certsync

import (
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/wire"
)

const (
	// ticketSize is the size of the number which starts each request, and which its answer repeats.
	ticketSize = 2
	// maxLookups bounds one peer's requests that wait for the disk.
	maxLookups = 128
	// At every fourth repeat of a request, its newest ticket becomes the one to answer. The asker
	// forgets old tickets, and would otherwise seldom recognise the answer of a slow device.
	ticketRefresh = 4
)

// A lookupQueue holds one peer's requests for certificates, until they have been answered.
type lookupQueue struct {
	waiting    []lookup
	inProgress []lookup
}

type lookup struct {
	query
	ticket  [ticketSize]byte // the one to answer
	repeats int
}

// A query is the part of a lookup that the worker reads.
type query struct {
	id       certs.FileID
	tieBreak [8]byte // the Tie of a certs.Stamp, which says which version is meant
	shared   bool
	runSeed  uint32 // chooses which runs of blocks to list, if not all fit
}

// find returns the lookup for a version, or nil.
func (q *lookupQueue) find(id certs.FileID, tie [8]byte) *lookup {
	for _, list := range [][]lookup{q.waiting, q.inProgress} {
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
		return wire.ErrTooManyRequests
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
	l := lookup{query: query{id: id, tieBreak: tie, shared: s.cfg.Inventory.Shares(id)}, ticket: ticket}
	if len(s.cfg.Store.File(id).Partials) > 0 {
		l.shared, l.runSeed = true, s.cfg.Random.Uint32()
		p.deps.NoteInterestIn(id)
	}
	q.waiting = append(q.waiting, l)
	s.startCertificateJob(now)
	return nil
}

// lookUpCertificates has the worker read the certificates that the peer has asked for.
func (p *Peer) lookUpCertificates(done func(now time.Duration)) {
	s, q := p.syncer, &p.lookups
	q.waiting, q.inProgress = nil, q.waiting
	batch := slices.Clone(q.inProgress) // Repeats may change the original while the worker runs.
	bodies := make([][]byte, len(batch))
	s.cfg.Worker.Do(workqueue.Certificates, func() {
		for i, l := range batch {
			bodies[i] = l.appendAnswer(make([]byte, ticketSize), s.cfg.Store)
		}
	}, func(now time.Duration) {
		for i, body := range bodies {
			copy(body, q.inProgress[i].ticket[:])
			if err := p.answers.Put(wire.Certificate, body); err != nil {
				s.cfg.Monitor.CountDroppedMessage(err)
			}
		}
		q.inProgress = nil
		done(now)
	})
}

// appendAnswer adds the holdings and the certificate, or nothing if the file is not shared.
func (q query) appendAnswer(body []byte, store *filestore.Store) []byte {
	if !q.shared {
		return body
	}
	c, holdings, err := store.Holdings(q.id, q.tieBreak)
	if err != nil {
		return body
	}
	signed := c.Marshal()
	body = appendHoldings(body, holdings, wire.MaxBody-len(body)-len(signed), q.runSeed)
	return append(body, signed...)
}
