// Package certsync exchanges provider records and certificates with each peer. It asks
// for them, has their signatures checked, and answers the peer's own requests. It moves no
// content, and does not decide which certificates to ask for: package download does.
package certsync

import (
	"math/rand/v2"
	"slices"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/node/scheduler"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// Config is what a Syncer needs.
type Config struct {
	Store     *filestore.Store
	Trust     *certs.Trust
	Inventory Inventory
	Worker    workqueue.Worker
	Random    *rand.Rand
	Monitor   *monitor.Monitor
}

// Inventory is what this device holds and wants.
type Inventory interface {
	// Providers returns the provider records in order of name, and TrustHash their hash.
	Providers() []certs.Provider
	TrustHash() [8]byte
	Shares(id certs.FileID) bool
	Subscriptions() pattern.List
	// Refresh is called when provider records have been added to the store.
	Refresh(now time.Duration)
}

// A Syncer is one node's traffic in provider records and certificates.
type Syncer struct {
	cfg      Config
	peers    []*Peer
	jobs     certificateJobs
	verifier signatureVerifier
}

// New returns a Syncer with no peers.
func New(cfg Config) *Syncer { return &Syncer{cfg: cfg} }

// A Peer is that traffic with one peer.
type Peer struct {
	syncer *Syncer
	deps   Deps

	answers      wire.Outbox
	providers    providerReader
	certificates certificateQueue
	lookups      lookupQueue
}

// Deps are what a Peer needs from the other parts.
type Deps struct {
	Admission Admission
	Downloads Downloads
	// NoteInterestIn is called when the peer asks for a file of which this device has only a part.
	NoteInterestIn func(id certs.FileID)
}

// Admission is what admission control knows of the peer.
type Admission interface {
	scheduler.Peer
	Addr() rawlink.Addr
	Delivering(now time.Duration) bool
	Penalize(now time.Duration)
	Ban(now time.Duration)
	Banned(now time.Duration) bool
}

// Downloads takes the certificates that the peer sends.
type Downloads interface {
	// Prepare has the store begin a version, which makes the store check its certificate. It
	// runs on the worker. The function that it returns is called afterwards, in the node.
	Prepare(offer discovery.Record, c *certs.Signed, holdings []fetch.Holding) (start func(now time.Duration), _ error)
	// Answered is called once for each request, when its answer has been dealt with.
	Answered(offer discovery.Record)
	// ProvidersRead is called when the last page of the peer's provider records has been read.
	ProvidersRead()
	// Abandon is called when the peer has sent a forgery.
	Abandon()
}

// Add sets up p for a new peer.
func (s *Syncer) Add(p *Peer, deps Deps) {
	*p = Peer{syncer: s, deps: deps}
	p.providers.requests = retry.NewTable[string](uint16(s.cfg.Random.Uint32()))
	p.certificates.requests = retry.NewTable[discovery.Record](uint16(s.cfg.Random.Uint32()))
	s.peers = append(s.peers, p)
}

// Remove forgets a peer whose contact has ended, and with it the jobs that wait for it.
func (s *Syncer) Remove(p *Peer) {
	s.peers = slices.DeleteFunc(s.peers, func(other *Peer) bool { return other == p })
}

// Tick starts a signature check that was waiting for the budget of forgeries.
func (s *Syncer) Tick(now time.Duration) { s.startSignatureCheck(now) }

// DropAnswers discards all the answers that wait, because they may hold certificates under
// a key that has just been revoked. The peers ask again.
func (s *Syncer) DropAnswers() {
	for _, p := range s.peers {
		p.answers = wire.Outbox{}
	}
}

// Reputation implements scheduler.Peer.
func (p *Peer) Reputation(now time.Duration) scheduler.Reputation {
	return p.deps.Admission.Reputation(now)
}

// Handle takes a request for provider records or for a certificate, or an answer to one.
func (p *Peer) Handle(now time.Duration, kind byte, body []byte) error {
	switch kind {
	case wire.ProvidersRequest:
		return p.handleProvidersRequest(body)
	case wire.Providers:
		return p.handleProviders(now, body)
	case wire.CertificateRequest:
		return p.handleCertificateRequest(now, body)
	case wire.Certificate:
		return p.handleCertificate(now, body)
	}
	return wire.ErrMalformed
}

// HasAnswers reports whether AppendAnswers has something to add.
func (p *Peer) HasAnswers() bool { return !p.answers.Empty() }

// AppendAnswers adds to a frame as many of the waiting answers as fit.
func (p *Peer) AppendAnswers(frame []byte) []byte { return p.answers.Append(frame) }

// Backlog returns how many of the peer's requests wait for the disk or for a frame.
func (p *Peer) Backlog() int { return p.answers.Len() + len(p.lookups.waiting) }

// RequestDeadline returns when a request is next to be sent, or sent again.
func (p *Peer) RequestDeadline() time.Duration {
	return min(p.providers.requests.Deadline(), p.certificates.requests.Deadline())
}
