package node

import (
	"bytes"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// maxLookups bounds a peer's requests that wait for the disk.
const maxLookups = 128

// A lookup is a peer's request for a certificate, until it has been answered.
type lookup struct {
	id     certs.FileID
	answer []byte // starts as the ticket
	tie    [8]byte
	pick   uint32
	served bool

	ticket  [2]byte // the one to answer
	repeats int
}

// repeat takes a later ticket now and then. The asker keeps few of its old ones, so
// a slow device in a crowd would otherwise seldom be understood.
func (l *lookup) repeat(request []byte) {
	l.repeats++
	if l.repeats%4 == 0 {
		l.ticket = [2]byte(request)
	}
}

func (p *peer) handleCertificateRequest(now time.Duration, body []byte) error {
	q := &p.certificates
	if len(body) < wire.CertificateRequestSize {
		return wire.ErrMalformed
	}
	if len(q.lookups) == maxLookups {
		return wire.ErrBusy
	}
	id, tie := certs.FileID(body[2:]), [8]byte(body[2+len(certs.FileID{}):])
	same := func(l lookup) bool { return l.id == id && l.tie == tie }
	for _, waiting := range [][]lookup{q.lookups, q.lookingUp} {
		if i := slices.IndexFunc(waiting, same); i >= 0 {
			waiting[i].repeat(body)
			return nil // the disk is slow, and one answer will do
		}
	}
	l := lookup{id: id, tie: tie, ticket: [2]byte(body), answer: bytes.Clone(body[:2]), served: p.node.library.served[id] != nil}
	if len(p.node.cfg.Store.File(id).Partials) > 0 {
		l.served, l.pick, p.follows = true, p.node.cfg.Random.Uint32(), id
	}
	q.lookups = append(q.lookups, l)
	p.node.callClerk(now)
	return nil
}

// lookUpCertificates answers with nothing but the ticket for a file that is not
// served.
func (p *peer) lookUpCertificates(done func(now time.Duration)) {
	n, q := p.node, &p.certificates
	batch := slices.Clone(q.lookups)
	q.lookups, q.lookingUp = nil, q.lookups
	n.cfg.Worker.Do(laneCertificates, func() {
		for i, l := range batch {
			if !l.served {
				continue
			}
			if c, holdings, err := n.cfg.Store.Holdings(l.id, l.tie); err == nil {
				signed := c.Marshal()
				batch[i].answer = append(appendHoldings(l.answer, holdings, wire.MaxBody-len(l.answer)-len(signed), l.pick), signed...)
			}
		}
	}, func(now time.Duration) {
		for i, l := range batch {
			copy(l.answer, q.lookingUp[i].ticket[:])
			if err := p.answers.Put(wire.Certificate, l.answer); err != nil {
				n.drop(err)
			}
		}
		q.lookingUp = nil
		done(now)
	})
}
