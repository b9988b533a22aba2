package node

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/ask"
	"broadside/internal/wire"
)

// The reasons in Counters.Refused.
const (
	refusedForged    = "forged_certificate"
	refusedOlder     = "older_certificate"
	refusedUntrusted = "untrusted_provider"
	refusedRetired   = "retired_key"
	refusedUnasked   = "unwanted_certificate"
	refusedAltered   = "altered_block"
)

const (
	requestSize = 2 + len(certs.FileID{})
	// maxLookups bounds a peer's requests that wait for the disk.
	maxLookups = 128
)

var errUnasked = errors.New("not the certificate that was asked for")

// A certificateQueue is the traffic in certificates with one peer. Each
// direction has at most one job with the worker.
type certificateQueue struct {
	requests ask.Table[offer]
	asked    []offer // from the request until the answer has been checked
	arrived  []arrival
	checking bool

	lookups   []lookup
	lookingUp []lookup // with the worker
}

type arrival struct {
	offer
	raw      []byte
	cert     *certs.Signed
	incoming *filestore.Incoming
	err      error
}

type lookup struct {
	id     certs.FileID
	answer []byte // starts as the ticket
	served bool
}

func (p *peer) appendCertificateRequests(now time.Duration, frame []byte) []byte {
	requests := &p.certificates.requests
	for r := requests.Due(now); r != nil && wire.Fits(frame, requestSize); r = requests.Due(now) {
		var start int
		frame, start = wire.Begin(frame, wire.CertificateRequest)
		frame = binary.BigEndian.AppendUint16(frame, requests.Send(now, r))
		frame = wire.End(append(frame, r.Value.File[:]...), start)
	}
	return frame
}

func (p *peer) handleCertificateRequest(body []byte) error {
	q := &p.certificates
	if len(body) != requestSize {
		return wire.ErrMalformed
	}
	if len(q.lookups) == maxLookups {
		return wire.ErrBusy
	}
	id := certs.FileID(body[2:])
	same := func(l lookup) bool { return l.id == id }
	if slices.ContainsFunc(q.lookups, same) || slices.ContainsFunc(q.lookingUp, same) {
		return nil // the disk is slow, and one answer will do
	}
	q.lookups = append(q.lookups, lookup{id: id, answer: bytes.Clone(body[:2]), served: p.node.library.served[id] != nil})
	p.lookUpCertificates()
	return nil
}

// lookUpCertificates answers with nothing but the ticket for a file that is not
// served.
func (p *peer) lookUpCertificates() {
	n, q := p.node, &p.certificates
	if q.lookingUp != nil || len(q.lookups) == 0 || p.gone {
		return
	}
	batch := slices.Clone(q.lookups)
	q.lookups, q.lookingUp = nil, q.lookups
	n.cfg.Worker.Do(laneCertificates, func() {
		for i, l := range batch {
			if !l.served {
				continue
			}
			if c, err := n.cfg.Store.Signed(l.id); err == nil {
				batch[i].answer = append(l.answer, c.Marshal()...)
			}
		}
	}, func(time.Duration) {
		for _, l := range batch {
			if err := p.answers.Put(wire.Certificate, l.answer); err != nil {
				n.drop(err)
			}
		}
		q.lookingUp = nil
		p.lookUpCertificates()
	})
}

func (p *peer) handleCertificate(now time.Duration, body []byte) error {
	q := &p.certificates
	if len(body) < 2 {
		return wire.ErrMalformed
	}
	if o, ok := q.requests.Answer(now, binary.BigEndian.Uint16(body)); ok {
		q.arrived = append(q.arrived, arrival{offer: o, raw: bytes.Clone(body[2:])})
		p.checkCertificates(now)
	}
	return nil
}

func (p *peer) checkCertificates(now time.Duration) {
	n, q := p.node, &p.certificates
	if q.checking || len(q.arrived) == 0 || p.gone {
		return
	}
	batch, subscribed := q.arrived, n.library.subscribe.Match
	q.arrived, q.checking = nil, true
	// After one forgery the rest is not worth a signature check each.
	forged := now < p.shunnedUntil
	n.cfg.Worker.Do(laneCertificates, func() {
		for i := range batch {
			if a := &batch[i]; len(a.raw) > 0 && !forged {
				a.err = a.begin(n.cfg.Store, subscribed)
				forged = errors.Is(a.err, certs.ErrForged)
			}
		}
	}, func(now time.Duration) {
		for _, a := range batch {
			p.answeredOffer(a.offer)
			if a.incoming != nil {
				p.startFetch(now, a)
			} else if a.err != nil {
				p.refuse(now, a.err)
			}
		}
		q.checking = false
		p.checkCertificates(now)
	})
}

func (a *arrival) begin(store *filestore.Store, subscribed func(provider, name string) bool) (err error) {
	if a.cert, err = certs.ParseSigned(a.raw); err != nil {
		return err
	}
	if a.cert.FileID() != a.File || !subscribed(a.cert.Provider, a.cert.Name) {
		return errUnasked
	}
	a.incoming, err = store.Begin(a.cert)
	return err
}

// refuse counts a certificate or provider record that was not taken.
func (p *peer) refuse(now time.Duration, err error) {
	refused := p.node.counters.Refused
	switch {
	case errors.Is(err, filestore.ErrHeld):
		// Another peer was quicker.
	case errors.Is(err, filestore.ErrOlder):
		refused[refusedOlder]++
	case errors.Is(err, certs.ErrUntrusted):
		refused[refusedUntrusted]++
	case errors.Is(err, certs.ErrRetired):
		refused[refusedRetired]++
	case errors.Is(err, errUnasked):
		refused[refusedUnasked]++
	case errors.Is(err, certs.ErrForged), errors.Is(err, certs.ErrMalformed):
		refused[refusedForged]++
		p.shun(now)
	case errors.Is(err, certs.ErrFormat):
		p.node.drop(wire.ErrVersion)
	case errors.Is(err, filestore.ErrNoRoom):
		p.node.counters.Dropped["no_room_in_store"]++
	default:
		p.node.counters.Dropped["too_many_providers"]++
	}
}
