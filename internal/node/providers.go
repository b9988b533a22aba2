package node

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"broadside/certs"
	"broadside/internal/ask"
	"broadside/internal/wire"
)

// rereadPause limits how often one peer can have its records read by changing
// its trust hash.
const rereadPause = 100 * time.Millisecond

// A providerReader fetches a peer's provider records, a page at a time. It
// goes before any certificate, so that a revoked key is known to be.
type providerReader struct {
	requests ask.Table[string] // each for the names after this one
	reading  bool
	running  hash.Hash // of the records so far
	hash     [8]byte   // of all the records that were last read, as a trust hash
	records  int
	again    time.Duration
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
		r.reading, r.running, r.records = true, sha256.New(), 0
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
	all, after := p.node.library.providers, string(body[2:])
	first, found := slices.BinarySearchFunc(all, after, compareProvider)
	if found {
		first++
	}
	answer := []byte{body[0], body[1], 0}
	for _, provider := range all[first:] {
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
	after, ok := p.providers.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return nil // answered before
	}
	n, more := p.node, body[2] != 0
	page := providerPage{last: after, rest: bytes.Clone(body[3:]), running: p.providers.running}
	n.cfg.Worker.Do(laneCertificates, func() { page.addTo(n.cfg.Store.AddProvider) }, func(now time.Duration) {
		n.refresh(now)
		for _, err := range page.refusals {
			p.refuse(now, err)
		}
		r := &p.providers
		r.records += page.count
		if more && page.last > after && r.records < certs.MaxProviders && now >= p.shunnedUntil {
			r.requests.Add(page.last)
			return
		}
		// What was read must add up to the peer's trust hash, or it is read again:
		// a page that someone cut short must not hide a revocation.
		r.hash = [8]byte(r.running.Sum(nil))
		r.reading, r.again, p.offersDue = false, now+rereadPause, true
	})
	return nil
}

type providerPage struct {
	rest     cryptobyte.String
	running  hash.Hash
	last     string
	count    int
	refusals []error
}

// addTo stops at the first forgery, so a page costs at most one failed check.
func (g *providerPage) addTo(add func(certs.Provider) (bool, error)) {
	var record cryptobyte.String
	for g.rest.ReadUint16LengthPrefixed(&record) {
		g.count++
		g.running.Write(record)
		provider, err := certs.ParseProvider(record)
		if err == nil {
			g.last = provider.Name
			_, err = add(provider)
		}
		if err != nil {
			g.refusals = append(g.refusals, err)
		}
		if errors.Is(err, certs.ErrForged) {
			return
		}
	}
}
