package certsync

import (
	"errors"
	"io/fs"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/wire"
)

var (
	errUnwanted            = errors.New("not the certificate that was asked for, or not subscribed")
	errAfterForgery        = errors.New("it came with or just after a forgery")
	errNeedsSignatureCheck = errors.New("it must wait for its signature check")
)

// A certificateCheck is all that the worker needs to check a batch of certificates.
type certificateCheck struct {
	store             *filestore.Store
	trust             *certs.Trust
	subscribe         pattern.List
	downloads         Downloads
	mayCheckSignature bool // It may check one more.
}

// prepare parses and checks a Certificate message, and prepares the download that it allows.
func (k *certificateCheck) prepare(offer discovery.Record, body []byte) (start func(now time.Duration), _ error) {
	rawHoldings, rawCertificate, err := cutHoldings(body)
	if err != nil {
		return nil, err
	}
	c, err := certs.ParseSigned(rawCertificate)
	if err != nil {
		return nil, err
	}
	if err := k.checkWanted(c, offer.File); err != nil {
		return nil, err
	}
	if k.trust.NeedsSignature(c) {
		if err := k.claimSignatureCheck(c); err != nil {
			return nil, err
		}
	}
	// The store checks every certificate when it begins a version. But using the holdings
	// takes memory in proportion to the certificate's sizes, so those must be true first.
	if len(rawHoldings) > 0 {
		if err := k.trust.Check(c); err != nil {
			return nil, err
		}
	}
	holdings, err := parseHoldings(rawHoldings, &c.Certificate)
	if err != nil {
		return nil, err
	}
	return k.downloads.Prepare(offer, c, holdings)
}

// checkWanted refuses a certificate that is for another file, or for one that is not subscribed.
func (k *certificateCheck) checkWanted(c *certs.Signed, asked certs.FileID) error {
	if c.FileID() != asked || !k.subscribe.Match(c.Provider, c.Name) && !k.store.Withdraws(&c.Certificate) {
		return errUnwanted
	}
	return nil
}

// claimSignatureCheck uses up this batch's signature check. It spends none on a version
// that would be refused even if its signature were good.
func (k *certificateCheck) claimSignatureCheck(c *certs.Signed) error {
	switch f := k.store.File(c.FileID()); {
	case f.Held != nil && f.Held.Key == c.Key && f.Held.Stamp().After(c.Stamp()):
		return filestore.ErrOlder
	case f.Whole && f.Held.Stamp() == c.Stamp():
		return filestore.ErrHeld
	case !k.mayCheckSignature:
		return errNeedsSignatureCheck
	}
	k.mayCheckSignature = false
	return nil
}

// refuse counts a certificate or provider record that was not taken, and bans the peer if
// it was a forgery.
func (p *Peer) refuse(now time.Duration, err error) {
	m := p.syncer.cfg.Monitor
	switch {
	case errors.Is(err, filestore.ErrHeld), errors.Is(err, fetch.ErrNothingNew):
		// Another peer was quicker.
	case errors.Is(err, wire.ErrMalformed):
		m.CountDroppedMessage(err)
	case errors.Is(err, filestore.ErrOlder):
		m.CountRefusal(monitor.Older)
	case errors.Is(err, certs.ErrUntrusted):
		m.CountRefusal(monitor.Untrusted)
	case errors.Is(err, certs.ErrRetired):
		m.CountRefusal(monitor.RetiredKey)
	case errors.Is(err, errUnwanted), errors.Is(err, filestore.ErrRemoved):
		m.CountRefusal(monitor.Unwanted)
	case errors.Is(err, certs.ErrForged), errors.Is(err, certs.ErrMalformed):
		m.CountRefusal(monitor.Forged)
		p.deps.Admission.Ban(now)
		p.deps.Downloads.Abandon()
	case errors.Is(err, errAfterForgery):
		m.CountDrop(monitor.AfterForgery)
	case errors.Is(err, certs.ErrFormat):
		m.NoteLaterFormat(now, p.deps.Admission.Addr(), "certificates or provider records of a later format")
	case errors.Is(err, filestore.ErrNoRoom):
		m.CountDrop(monitor.NoRoomInStore)
	case errors.As(err, new(*fs.PathError)):
		m.StoreFailed(err) // The store could not clear the way for the file.
	default:
		m.CountDrop(monitor.TooManyProviders)
	}
}
