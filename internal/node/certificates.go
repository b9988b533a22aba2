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

// maxLookups bounds a peer's requests that wait for the disk.
const maxLookups = 128

var (
	errUnasked   = errors.New("not the certificate that was asked for")
	errShunned   = errors.New("it came with or just after a forgery")
	errUnchecked = errors.New("it must wait for its signature check")
)

// A certificateQueue is the traffic in certificates with one peer.
type certificateQueue struct {
	requests  ask.Table[offer]
	asked     []offer // from the request until the answer has been checked
	arrived   []arrival
	unchecked []arrival // each needs a signature check
	checking  bool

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

// repeat takes a later ticket now and then. The asker keeps few of its old ones, so
// a slow device in a crowd would otherwise seldom be understood.
func (l *lookup) repeat(request []byte) {
	if l.repeats++; l.repeats%4 == 0 {
		l.ticket = [2]byte(request)
	}
}

func (p *peer) appendCertificateRequests(now time.Duration, frame []byte) []byte {
	requests := &p.certificates.requests
	for r := requests.Due(now); r != nil && wire.Fits(frame, wire.CertificateRequestSize); r = requests.Due(now) {
		var start int
		frame, start = wire.Begin(frame, wire.CertificateRequest)
		frame = binary.BigEndian.AppendUint16(frame, requests.Send(now, r))
		frame = wire.End(append(append(frame, r.Value.File[:]...), r.Value.Stamp.Tie[:]...), start)
	}
	return frame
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

func (p *peer) handleCertificate(now time.Duration, body []byte) error {
	q := &p.certificates
	if len(body) < 2 {
		return wire.ErrMalformed
	}
	o, ok := q.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return wire.ErrTicket
	}
	q.arrived = append(q.arrived, arrival{offer: o, raw: bytes.Clone(body[2:])})
	p.node.callClerk(now)
	return nil
}

// judge begins the files of a batch of certificates. It checks one signature in
// laneSignatures and none in another, and leaves those that need more to the checker.
func (p *peer) judge(now time.Duration, lane Lane, batch []arrival, done func(now time.Duration, forged bool)) {
	n, q := p.node, &p.certificates
	q.checking = true
	j := judge{store: n.cfg.Store, trust: n.cfg.Trust, subscribed: n.library.subscribe.Match, mayCheck: lane == laneSignatures}
	shunned, forged := now < p.shunnedUntil, false
	n.cfg.Worker.Do(lane, func() {
		for i := range batch {
			// After one forgery the rest is not worth looking at.
			if a := &batch[i]; len(a.raw) > 0 && (shunned || forged) {
				a.err = errShunned
			} else if len(a.raw) > 0 {
				a.err = a.begin(&j)
				forged = errors.Is(a.err, certs.ErrForged)
			}
		}
	}, func(now time.Duration) {
		for _, a := range batch {
			if errors.Is(a.err, errUnchecked) {
				q.unchecked = append(q.unchecked, arrival{offer: a.offer, raw: a.raw})
				continue
			}
			p.answeredOffer(a.offer)
			if a.incoming != nil {
				p.startFetch(now, a)
			} else if a.err != nil {
				p.refuse(now, a.err)
			}
		}
		q.checking = false
		done(now, forged)
		n.callClerk(now)
	})
}

// A judge is what the worker needs for a batch of certificates.
type judge struct {
	store      *filestore.Store
	trust      *certs.Trust
	subscribed func(provider, name string) bool
	mayCheck   bool // one more signature
}

// admit spends no signature on a version that would be refused if it were real.
func (j *judge) admit(c *certs.Signed, asked certs.FileID) error {
	if c.FileID() != asked || !j.subscribed(c.Provider, c.Name) && !j.store.Withdraws(&c.Certificate) {
		return errUnasked
	}
	if !j.trust.NeedsSignature(c) {
		return nil
	}
	switch f := j.store.File(asked); {
	case f.Held != nil && f.Held.Key == c.Key && f.Held.Stamp().After(c.Stamp()):
		return filestore.ErrOlder
	case f.Whole && f.Held.Stamp() == c.Stamp():
		return filestore.ErrHeld
	case !j.mayCheck:
		return errUnchecked
	}
	j.mayCheck = false
	return nil
}

func (a *arrival) begin(j *judge) (err error) {
	store, trust := j.store, j.trust
	holdings, signed, err := cutHoldings(a.raw)
	if err != nil {
		return err
	}
	if a.cert, err = certs.ParseSigned(signed); err != nil {
		return err
	}
	if err := j.admit(a.cert, a.File); err != nil {
		return err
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
	case errors.Is(err, errShunned):
		p.node.counters.Dropped["after_forgery"]++
	case errors.Is(err, certs.ErrFormat):
		p.node.heardVersion(now, p.addr, "certificates or provider records of a later format")
	case errors.Is(err, filestore.ErrNoRoom):
		p.node.counters.Dropped["no_room_in_store"]++
	default:
		p.node.counters.Dropped["too_many_providers"]++
	}
}
