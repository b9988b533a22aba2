package node

import (
	"errors"
	"io/fs"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/proto/wire"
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

var (
	errUnasked   = errors.New("not the certificate that was asked for")
	errShunned   = errors.New("it came with or just after a forgery")
	errUnchecked = errors.New("it must wait for its signature check")
)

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
				a.err = j.begin(a)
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

// begin has the store begin the best form that the peer has of a version.
func (j *judge) begin(a *arrival) error {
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
	// The store checks every certificate, but holdings take memory by its sizes before that.
	if len(holdings) > 0 {
		if err := j.trust.Check(a.cert); err != nil {
			return err
		}
	}
	stocks, err := parseHoldings(holdings, &a.cert.Certificate)
	if err == nil {
		stocks, err = choose(j.store, &a.cert.Certificate, stocks)
	}
	for _, a.stock = range stocks {
		// An encoding needs room beside the file, which alone may fit.
		a.incoming, err = j.store.BeginForm(a.cert, a.stock.form)
		if !errors.Is(err, filestore.ErrNoRoom) {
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
	case errors.As(err, new(*fs.PathError)):
		p.node.storeFailed(err) // in clearing the way for the file
	default:
		p.node.counters.Dropped["too_many_providers"]++
	}
}
