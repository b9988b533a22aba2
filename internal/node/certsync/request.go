package certsync

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/wire"
)

// A certificateQueue holds the certificates that this device has asked one peer for.
type certificateQueue struct {
	requests  retry.Table[discovery.Record]
	received  []answer // not looked at yet
	unchecked []answer // each needs a signature check
	checking  bool     // a batch of them is being checked
}

func (q *certificateQueue) readyToCheck() bool { return len(q.received) > 0 && !q.checking }

// An answer is a Certificate message, and what has come of it.
type answer struct {
	offer discovery.Record
	body  []byte // without the ticket; empty if the peer does not serve the file
	start func(now time.Duration)
	err   error
}

// Request has the peer asked for the certificate of one of its offers, until it answers.
// The caller bounds how many requests are open.
func (p *Peer) Request(offer discovery.Record) { p.certificates.requests.Add(offer) }

// Cancel stops asking for the certificates that have become needless, and returns their offers.
func (p *Peer) Cancel(needless func(offer discovery.Record) bool) (cancelled []discovery.Record) {
	return p.certificates.requests.Cancel(needless)
}

// RoundTrip returns how long the peer takes to answer, or 0 before its first answer.
func (p *Peer) RoundTrip() time.Duration { return p.certificates.requests.RoundTrip() }

// AppendCertificateRequests adds to a frame as many of the requests that are due as fit.
func (p *Peer) AppendCertificateRequests(now time.Duration, frame []byte) []byte {
	requests := &p.certificates.requests
	for r := requests.Due(now); r != nil && wire.Fits(frame, wire.CertificateRequestSize); r = requests.Due(now) {
		var start int
		frame, start = wire.Begin(frame, wire.CertificateRequest)
		frame = binary.BigEndian.AppendUint16(frame, requests.Send(now, r))
		frame = append(frame, r.Value.File[:]...)
		frame = append(frame, r.Value.Stamp.Tie[:]...)
		frame = wire.End(frame, start)
	}
	return frame
}

func (p *Peer) handleCertificate(now time.Duration, body []byte) error {
	if len(body) < ticketSize {
		return wire.ErrMalformed
	}
	q := &p.certificates
	offer, ok := q.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return wire.ErrUnasked
	}
	q.received = append(q.received, answer{offer: offer, body: bytes.Clone(body[ticketSize:])})
	p.syncer.startCertificateJob(now)
	return nil
}

// checkCertificates has the worker check a batch of certificates, and then starts their downloads. It
// checks one signature in workqueue.Signatures and none in any other queue. The certificates that
// need more than that go to the unchecked queue.
func (p *Peer) checkCertificates(now time.Duration, in workqueue.ID, batch []answer, done func(now time.Duration, forged bool)) {
	s, q := p.syncer, &p.certificates
	q.checking = true
	check := certificateCheck{
		store: s.cfg.Store, trust: s.cfg.Trust, subscribe: s.cfg.Inventory.Subscriptions(), downloads: p.deps.Downloads,
		mayCheckSignature: in == workqueue.Signatures,
	}
	banned, forged := p.deps.Admission.Banned(now), false
	s.cfg.Worker.Do(in, func() {
		for i := range batch {
			switch a := &batch[i]; {
			case len(a.body) == 0:
			case banned || forged:
				a.err = errAfterForgery
			default:
				a.start, a.err = check.prepare(a.offer, a.body)
				forged = errors.Is(a.err, certs.ErrForged)
			}
		}
	}, func(now time.Duration) {
		for _, a := range batch {
			p.applyResult(now, a)
		}
		q.checking = false
		done(now, forged)
		s.startCertificateJob(now)
	})
}

// applyResult acts on what the worker has found of one answer.
func (p *Peer) applyResult(now time.Duration, a answer) {
	if errors.Is(a.err, errNeedsSignatureCheck) {
		p.certificates.unchecked = append(p.certificates.unchecked, answer{offer: a.offer, body: a.body})
		return
	}
	p.deps.Downloads.Answered(a.offer)
	if a.err != nil {
		p.refuse(now, a.err)
	} else if a.start != nil {
		a.start(now)
	}
}
