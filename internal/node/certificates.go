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
	requestSize = 2 + len(certs.FileID{}) + len(certs.Stamp{}.Tie)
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
	stock    stock // of the form that was begun
	incoming *filestore.Incoming
	err      error
}

type lookup struct {
	id     certs.FileID
	answer []byte // starts as the ticket
	tie    [8]byte
	pick   uint32
	served bool

	ticket  [2]byte // the one to answer
	repeats int
}

// repeat takes a later ticket now and then. The asker knows only its last 16, so
// a slow device in a crowd would otherwise never be understood.
func (l *lookup) repeat(request []byte) {
	if l.repeats++; l.repeats%4 == 0 {
		l.ticket = [2]byte(request)
	}
}

func (p *peer) appendCertificateRequests(now time.Duration, frame []byte) []byte {
	requests := &p.certificates.requests
	for r := requests.Due(now); r != nil && wire.Fits(frame, requestSize); r = requests.Due(now) {
		var start int
		frame, start = wire.Begin(frame, wire.CertificateRequest)
		frame = binary.BigEndian.AppendUint16(frame, requests.Send(now, r))
		frame = wire.End(append(append(frame, r.Value.File[:]...), r.Value.Stamp.Tie[:]...), start)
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
			if c, holdings, err := n.cfg.Store.Holdings(l.id, l.tie); err == nil {
				signed := c.Marshal()
				batch[i].answer = append(appendHoldings(l.answer, holdings, wire.MaxBody-len(l.answer)-len(signed), l.pick), signed...)
			}
		}
	}, func(time.Duration) {
		for i, l := range batch {
			copy(l.answer, q.lookingUp[i].ticket[:])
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
				a.err = a.begin(n.cfg.Store, n.cfg.Trust, subscribed)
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

func (a *arrival) begin(store *filestore.Store, trust *certs.Trust, subscribed func(provider, name string) bool) (err error) {
	holdings, signed, err := cutHoldings(a.raw)
	if err != nil {
		return err
	}
	if a.cert, err = certs.ParseSigned(signed); err != nil {
		return err
	}
	if a.cert.FileID() != a.File || !subscribed(a.cert.Provider, a.cert.Name) {
		return errUnasked
	}
	if len(holdings) == 0 && a.cert.Forms() == 1 {
		a.stock = stock{whole: true}
		a.incoming, err = store.Begin(a.cert)
		return err
	}
	if err := trust.Check(a.cert); err != nil {
		return err // before its sizes are believed
	}
	stocks, err := parseHoldings(holdings, &a.cert.Certificate)
	if err == nil {
		stocks, err = choose(store, &a.cert.Certificate, stocks)
	}
	for _, a.stock = range stocks {
		// An encoding needs room beside the file, which alone may fit.
		if a.incoming, err = store.BeginForm(a.cert, a.stock.form); !errors.Is(err, filestore.ErrNoRoom) {
			break
		}
	}
	return err
}

// refuse counts a certificate or provider record that was not taken.
func (p *peer) refuse(now time.Duration, err error) {
	refused := p.node.counters.Refused
	switch {
	case errors.Is(err, filestore.ErrHeld), errors.Is(err, errNothingNew):
		// Another peer was quicker.
	case errors.Is(err, wire.ErrMalformed):
		p.node.drop(err)
	case errors.Is(err, filestore.ErrOlder):
		refused[refusedOlder]++
	case errors.Is(err, certs.ErrUntrusted):
		refused[refusedUntrusted]++
	case errors.Is(err, certs.ErrRetired):
		refused[refusedRetired]++
	case errors.Is(err, errUnasked), errors.Is(err, filestore.ErrRemoved):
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
