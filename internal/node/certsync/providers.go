package certsync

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
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/wire"
)

const (
	// rereadPause limits how often a peer can have its records read by changing its trust hash.
	rereadPause = 100 * time.Millisecond
	// A peer is penalized after maxMismatches readings in a row that do not add up to its
	// trust hash. A list that changes while it is being read explains fewer than that.
	maxMismatches = 4
	// keyChangesMark before a name asks only for the records that revoke or replace a key.
	keyChangesMark = "!"
	// keyChangesPause is how often a long reading goes back to those records.
	keyChangesPause = time.Second
)

// A providerReader fetches a peer's provider records, a page at a time. One pass through all
// the pages is called a reading. No certificate is asked for until that has ended, so that a
// revocation is known before it matters.
type providerReader struct {
	requests  retry.Table[string] // each asks for the names after its value
	theirHash [8]byte             // the trust hash in the peer's latest beacon

	inProgress  bool
	runningHash hash.Hash // of the records so far in this reading
	readHash    [8]byte   // of all the records in the last reading, as a trust hash
	rereadAt    time.Duration
	mismatches  int // readings in a row that gave neither theirHash nor anything new

	// A list of several pages can take a small device half a minute to check, so the
	// records of revoked or replaced keys in it are read first.
	all, keyChanges cursor
	keyChangesFor   [8]byte // theirHash when those were last read
	keyChangesAt    time.Duration

	unchecked []certs.Provider // those of the last page that are better than what is known
}

// A cursor is how far a list has been read.
type cursor struct {
	last    string
	records int
	more    bool
}

// SetTrustHash takes the trust hash from the peer's latest beacon.
func (p *Peer) SetTrustHash(hash [8]byte) { p.providers.theirHash = hash }

// RereadProviders has every peer's records read again, because records that were refused
// may be trusted now.
func (s *Syncer) RereadProviders() {
	for _, p := range s.peers {
		p.providers.readHash = [8]byte{}
	}
}

// ProvidersKnown reports whether this device has seen all of the peer's provider records.
func (p *Peer) ProvidersKnown() bool {
	r := &p.providers
	return !r.inProgress && (r.theirHash == p.syncer.cfg.Inventory.TrustHash() || r.theirHash == r.readHash || r.theirHash == [8]byte{})
}

// MustReadProviders reports whether AppendProvidersRequest would begin a reading.
func (p *Peer) MustReadProviders(now time.Duration) bool {
	return !p.providers.inProgress && !p.ProvidersKnown() && now >= p.providers.rereadAt && !p.deps.Admission.Banned(now)
}

// AppendProvidersRequest adds to a frame the request for a page, if one is due and fits.
func (p *Peer) AppendProvidersRequest(now time.Duration, frame []byte) []byte {
	r := &p.providers
	if p.MustReadProviders(now) {
		r.beginReading()
	}
	request := r.requests.Due(now)
	if request == nil || !wire.Fits(frame, ticketSize+len(request.Value)) {
		return frame
	}
	frame, start := wire.Begin(frame, wire.ProvidersRequest)
	frame = binary.BigEndian.AppendUint16(frame, r.requests.Send(now, request))
	return wire.End(append(frame, request.Value...), start)
}

func (r *providerReader) beginReading() {
	r.inProgress, r.runningHash = true, sha256.New()
	r.all, r.keyChanges = cursor{}, cursor{}
	r.keyChangesFor, r.keyChangesAt = [8]byte{}, 0
	r.requests.Add("")
}

func compareName(p certs.Provider, name string) int { return strings.Compare(p.Name, name) }

// handleProvidersRequest answers with one page of this device's records.
func (p *Peer) handleProvidersRequest(body []byte) error {
	if len(body) < ticketSize {
		return wire.ErrMalformed
	}
	all := p.syncer.cfg.Inventory.Providers()
	after, onlyRetired := strings.CutPrefix(string(body[ticketSize:]), keyChangesMark)
	first, found := slices.BinarySearchFunc(all, after, compareName)
	if found {
		first++
	}
	page := []byte{body[0], body[1], 0}
	for _, provider := range all[first:] {
		if onlyRetired && provider.KeySerial == 1 && !provider.Revoked {
			continue
		}
		record := provider.Marshal()
		if len(page)+2+len(record) > wire.MaxBody {
			page[ticketSize] = 1 // There are more.
			break
		}
		page = append(binary.BigEndian.AppendUint16(page, uint16(len(record))), record...)
	}
	return p.answers.Put(wire.Providers, page)
}

// handleProviders takes one page of the peer's records.
func (p *Peer) handleProviders(now time.Duration, body []byte) error {
	if len(body) < ticketSize+1 {
		return wire.ErrMalformed
	}
	r := &p.providers
	asked, ok := r.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return wire.ErrUnasked
	}
	at := &r.all
	if strings.HasPrefix(asked, keyChangesMark) {
		at = &r.keyChanges
	}
	after := at.last
	for _, record := range splitRecords(body[ticketSize+1:]) {
		at.records++
		if at == &r.all {
			r.runningHash.Write(record)
		}
		provider, err := certs.ParseProvider(record)
		if err != nil {
			p.refuse(now, err)
			continue
		}
		at.last = provider.Name
		if outranksKnown(p.syncer.cfg.Inventory.Providers(), provider) {
			r.unchecked = append(r.unchecked, provider)
		}
	}
	at.more = body[ticketSize] != 0 && at.last > after && at.records < certs.MaxProviders
	if len(r.unchecked) == 0 {
		p.nextPage(now)
	}
	p.syncer.startSignatureCheck(now)
	return nil
}

// splitRecords returns the records of a page, each of which follows its length. It ignores a last
// record that is cut short.
func splitRecords(page cryptobyte.String) (records [][]byte) {
	for {
		var record cryptobyte.String
		ok := page.ReadUint16LengthPrefixed(&record)
		if !ok {
			return records
		}
		records = append(records, record)
	}
}

// outranksKnown reports whether a record would add to those that are known, if it is genuine.
func outranksKnown(known []certs.Provider, p certs.Provider) bool {
	i, found := slices.BinarySearchFunc(known, p.Name, compareName)
	return !found || p != known[i] && p.Outranks(known[i])
}

// checkProviders has the worker add the page's records to the store until one needs a signature
// check. It does that one too, and stops. A forgery ends the page.
func (p *Peer) checkProviders(done func(now time.Duration, forged bool)) {
	s, r := p.syncer, &p.providers
	rest := r.unchecked
	var refusals []error
	var added, forged bool
	s.cfg.Worker.Do(workqueue.Signatures, func() {
		for len(rest) > 0 {
			var err error
			if added, err = s.cfg.Store.AddProvider(rest[0]); err != nil {
				refusals = append(refusals, err)
			}
			rest = rest[1:]
			forged = errors.Is(err, certs.ErrForged)
			if added || err != nil && !errors.Is(err, certs.ErrUntrusted) {
				break // That record may have cost a signature check.
			}
		}
	}, func(now time.Duration) {
		for _, err := range refusals {
			p.refuse(now, err)
		}
		if added {
			r.mismatches = 0
		}
		r.unchecked = rest
		if forged || len(rest) == 0 {
			r.unchecked = nil
			s.cfg.Inventory.Refresh(now)
			p.nextPage(now)
		}
		done(now, forged)
	})
}

// nextPage asks for the next page, or ends the reading.
func (p *Peer) nextPage(now time.Duration) {
	r := &p.providers
	if r.all.more && !r.keyChanges.more && r.keyChangesFor != r.theirHash && now >= r.keyChangesAt {
		r.keyChanges = cursor{more: true}
		r.keyChangesFor, r.keyChangesAt = r.theirHash, now+keyChangesPause
	}
	switch {
	case !r.all.more || p.deps.Admission.Banned(now) || r.theirHash == p.syncer.cfg.Inventory.TrustHash():
		p.endReading(now)
	case r.keyChanges.more:
		r.requests.Add(keyChangesMark + r.keyChanges.last)
	default:
		r.requests.Add(r.all.last)
	}
}

// endReading compares what was read with the peer's trust hash. If they differ, the records
// are read again, because a page that someone has cut short must not hide a revocation.
func (p *Peer) endReading(now time.Duration) {
	r := &p.providers
	r.inProgress, r.readHash = false, [8]byte(r.runningHash.Sum(nil))
	p.deps.Downloads.ProvidersRead()
	r.mismatches++
	if p.ProvidersKnown() {
		r.mismatches = 0
	} else if r.mismatches >= maxMismatches {
		p.deps.Admission.Penalize(now)
	}
	r.rereadAt = now + rereadPause*time.Duration(min(max(r.mismatches, 1), 2*maxMismatches))
}
