package node

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"broadside/certs"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/wire"
)

const (
	// rereadPause limits how often one peer can have its records read by changing
	// its trust hash.
	rereadPause = 100 * time.Millisecond
	// maxMisreads is more than a list that changes under its reader accounts for.
	maxMisreads = 4
	// retiredMark before a name asks only for records that revoke or replace a key.
	retiredMark = "!"
	// retiredPause is how often a long reading goes back to those.
	retiredPause = time.Second
)

// A providerReader fetches a peer's provider records, a page at a time. It
// goes before any certificate, so that a revoked key is known to be.
type providerReader struct {
	requests retry.Table[string] // each for the names after this one
	reading  bool
	running  hash.Hash // of the records so far
	hash     [8]byte   // of all the records that were last read, as a trust hash
	again    time.Duration
	misreads int // readings in a row that did not give the peer's trust hash, or anything new

	// A list of several pages can take a small device half a minute, so its retired
	// keys are read first.
	all, retired cursor
	retiredFor   [8]byte // the peer's trust hash when they last were
	retiredAgain time.Duration

	unchecked []certs.Provider // of the last page, and better than those known
}

// A cursor is how far a list has been read.
type cursor struct {
	last    string
	records int
	more    bool
}

// trustSettled reports whether the peer has no provider record left to show.
func (p *peer) trustSettled() bool {
	theirs := p.beacon.Trust
	return !p.providers.reading && (theirs == p.node.library.trustHash || theirs == p.providers.hash || theirs == [8]byte{})
}

func (p *peer) mustReadProviders(now time.Duration) bool {
	return !p.providers.reading && !p.trustSettled() && now >= max(p.providers.again, p.shunnedUntil)
}

func (p *peer) appendProvidersRequest(now time.Duration, frame []byte) []byte {
	r := &p.providers
	if p.mustReadProviders(now) {
		r.reading, r.running, r.all, r.retired, r.retiredFor, r.retiredAgain = true, sha256.New(), cursor{}, cursor{}, [8]byte{}, 0
		r.requests.Add("")
	}
	request := r.requests.Due(now)
	if request == nil || !wire.Fits(frame, 2+len(request.Value)) {
		return frame
	}
	frame, start := wire.Begin(frame, wire.ProvidersRequest)
	frame = binary.BigEndian.AppendUint16(frame, r.requests.Send(now, request))
	return wire.End(append(frame, request.Value...), start)
}

func compareProvider(p certs.Provider, name string) int { return strings.Compare(p.Name, name) }

func (p *peer) handleProvidersRequest(body []byte) error {
	if len(body) < 2 {
		return wire.ErrMalformed
	}
	all := p.node.library.providers
	after, onlyRetired := strings.CutPrefix(string(body[2:]), retiredMark)
	first, found := slices.BinarySearchFunc(all, after, compareProvider)
	if found {
		first++
	}
	answer := []byte{body[0], body[1], 0}
	for _, provider := range all[first:] {
		if onlyRetired && provider.KeySerial == 1 && !provider.Revoked {
			continue
		}
		record := provider.Marshal()
		if len(answer)+2+len(record) > wire.MaxBody {
			answer[2] = 1
			break
		}
		answer = append(binary.BigEndian.AppendUint16(answer, uint16(len(record))), record...)
	}
	return p.answers.Put(wire.Providers, answer)
}

func (p *peer) handleProviders(now time.Duration, body []byte) error {
	if len(body) < 3 {
		return wire.ErrMalformed
	}
	r := &p.providers
	asked, ok := r.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return wire.ErrUnasked
	}
	at := &r.all
	if strings.HasPrefix(asked, retiredMark) {
		at = &r.retired
	}
	after := at.last
	var record cryptobyte.String
	for rest := cryptobyte.String(body[3:]); rest.ReadUint16LengthPrefixed(&record); at.records++ {
		if at == &r.all {
			r.running.Write(record)
		}
		provider, err := certs.ParseProvider(record)
		if err != nil {
			p.refuse(now, err)
			continue
		}
		at.last = provider.Name
		if p.node.library.improves(provider) {
			r.unchecked = append(r.unchecked, provider)
		}
	}
	at.more = body[2] != 0 && at.last > after && at.records < certs.MaxProviders
	if len(r.unchecked) == 0 {
		p.turnPage(now)
	}
	p.node.checkSignature(now)
	return nil
}

func (l *library) improves(p certs.Provider) bool {
	i, known := slices.BinarySearchFunc(l.providers, p.Name, compareProvider)
	return !known || p != l.providers[i] && p.Outranks(l.providers[i])
}

// checkProvider takes in the page's records as far as the first that costs a
// signature. A forgery ends the page.
func (p *peer) checkProvider(done func(now time.Duration, forged bool)) {
	n, r := p.node, &p.providers
	rest := r.unchecked
	var refusals []error
	var last error
	var added bool
	n.cfg.Worker.Do(laneSignatures, func() {
		for free := true; free && len(rest) > 0; rest = rest[1:] {
			added, last = n.cfg.Store.AddProvider(rest[0])
			if last != nil {
				refusals = append(refusals, last)
			}
			free = !added && (last == nil || errors.Is(last, certs.ErrUntrusted))
		}
	}, func(now time.Duration) {
		for _, err := range refusals {
			p.refuse(now, err)
		}
		forged := errors.Is(last, certs.ErrForged)
		if added {
			r.misreads = 0
		}
		r.unchecked = rest
		if forged || len(rest) == 0 {
			r.unchecked = nil
			n.refresh(now)
			p.turnPage(now)
		}
		done(now, forged)
	})
}

// turnPage asks for the next page, or ends the reading.
func (p *peer) turnPage(now time.Duration) {
	r := &p.providers
	if r.all.more && !r.retired.more && r.retiredFor != p.beacon.Trust && now >= r.retiredAgain {
		r.retired, r.retiredFor, r.retiredAgain = cursor{more: true}, p.beacon.Trust, now+retiredPause
	}
	switch {
	case !r.all.more || now < p.shunnedUntil || p.beacon.Trust == p.node.library.trustHash:
		// What was read must add up to the peer's trust hash, or it is read again:
		// a page that someone cut short must not hide a revocation.
		r.hash = [8]byte(r.running.Sum(nil))
		r.reading, p.offersDue = false, true
		r.misreads++
		if p.trustSettled() {
			r.misreads = 0
		} else if r.misreads >= maxMisreads {
			p.strike(now)
		}
		r.again = now + rereadPause*time.Duration(min(max(r.misreads, 1), 2*maxMisreads))
	case r.retired.more:
		r.requests.Add(retiredMark + r.retired.last)
	default:
		r.requests.Add(r.all.last)
	}
}
