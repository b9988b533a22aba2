package certsync

// Each work queue is given one job at a time. Waiting jobs are kept with their peer and are
// dropped with it, so passing addresses cannot build up a queue on a slow device.

import (
	"time"

	"broadside/internal/node/scheduler"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/timing"
)

// A certificateJobs is the state of workqueue.Certificates, which does all that needs no signature check.
type certificateJobs struct {
	running bool
	turns   scheduler.Scheduler[*Peer]
}

func (p *Peer) hasJob() bool { return len(p.lookups.waiting) > 0 || p.certificates.readyToCheck() }

// startCertificateJob hands the next job to workqueue.Certificates, if that is idle.
func (s *Syncer) startCertificateJob(now time.Duration) {
	if s.jobs.running {
		return
	}
	p := s.jobs.turns.Pick(now, s.peers, (*Peer).hasJob)
	if p == nil {
		return
	}
	s.jobs.running = true
	s.jobs.turns.Alternate(true)
	done := func(now time.Duration) {
		s.jobs.running = false
		s.startCertificateJob(now)
	}
	// Certificates that this device asked for go first, because lookups could come without end.
	if !p.certificates.readyToCheck() {
		p.lookUpCertificates(done)
		return
	}
	batch := p.certificates.received
	p.certificates.received = nil
	p.checkCertificates(now, workqueue.Certificates, batch, func(now time.Duration, _ bool) {
		s.startSignatureCheck(now)
		done(now)
	})
}

// Signatures that prove false are held to 20 a second, after a first 8. That is half of
// what a Pi Zero can check.
const (
	forgeryCost   = 50 * time.Millisecond
	forgeryCredit = 7 * forgeryCost
)

// A signatureVerifier is the state of workqueue.Signatures. Checks go by reputation, so that no
// queue of forgeries can form ahead of an honest peer.
type signatureVerifier struct {
	running bool
	// idlePeersNext gives the next check to a peer that transfers nothing yet. Otherwise it
	// would have to wait for as long as others have certificates.
	idlePeersNext bool
	forgeries     timing.TokenBucket
}

func (p *Peer) needsSignatureCheck() bool {
	return len(p.providers.unchecked) > 0 || len(p.certificates.unchecked) > 0 && !p.certificates.checking
}

// startSignatureCheck hands the next job to workqueue.Signatures, if that is idle.
func (s *Syncer) startSignatureCheck(now time.Duration) {
	v := &s.verifier
	if v.running {
		return
	}
	p := v.pick(now, s.peers)
	if p == nil {
		return
	}
	v.running = true
	v.idlePeersNext = p.Reputation(now).Transferring
	done := func(now time.Duration, forged bool) {
		v.running = false
		if forged {
			v.forgeries.Spend(now, forgeryCost)
		}
		s.startSignatureCheck(now)
	}
	if len(p.providers.unchecked) > 0 {
		p.checkProviders(done)
		return
	}
	batch := p.certificates.unchecked
	p.certificates.unchecked = nil
	p.checkCertificates(now, workqueue.Signatures, batch, done)
}

// pick returns the peer whose signature is to be checked next, or nil. Once forgeries have
// used up their budget, only peers that deliver verified blocks are served.
func (v *signatureVerifier) pick(now time.Duration, peers []*Peer) *Peer {
	withinBudget := v.forgeries.Ready(forgeryCredit) <= now
	if v.idlePeersNext && withinBudget {
		if p := scheduler.Best(now, peers, func(p *Peer) bool { return p.needsSignatureCheck() && !p.Reputation(now).Transferring }); p != nil {
			return p
		}
	}
	return scheduler.Best(now, peers, func(p *Peer) bool {
		return p.needsSignatureCheck() && (withinBudget || p.deps.Admission.Delivering(now) && !p.Reputation(now).Penalized)
	})
}
