package discovery

import (
	"encoding/binary"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// One frame of filters can make this device look up all its files in them, so the lookups
// are rate limited. One peer may cause 200,000 lookups a second, after a burst of 400,000.
// All peers together may have twice that. The second half of their burst is reserved for
// peers that have been in range for newPeerTime.
const (
	filterLookupCost  = 5 * time.Microsecond
	filterLookupBurst = 2 * time.Second
	newPeerTime       = 300 * time.Millisecond
)

// handleFilters answers with the files that the peer seems to have too, but in a different
// state. The responder remembers nothing of the group afterwards.
func (s *Session) handleFilters(now time.Duration, body []byte) error {
	size := (len(body) - filtersHeader) / 2
	if size < 1 || len(body) != filtersHeader+2*size {
		return wire.ErrMalformed
	}
	burst := filterLookupBurst
	if now-s.since < newPeerTime {
		burst /= 2
	}
	if s.filterLookups.Ready(filterLookupBurst) > now || s.finder.filterLookups.Ready(burst) > now {
		return wire.ErrTooManyRequests
	}
	s.hadRound = true
	s.lastEnd = now
	ticket := binary.BigEndian.Uint16(body)
	ids := idRange{binary.BigEndian.Uint32(body[2:]), binary.BigEndian.Uint32(body[6:])}
	files := parseFilter(ticket, body[filtersHeader:][:size])
	states := parseFilter(ticket, body[filtersHeader+size:])

	var differing []certs.FileID
	for it := range s.finder.items(ids) {
		s.filterLookups.Spend(now, filterLookupCost)
		s.finder.filterLookups.Spend(now, filterLookupCost/2)
		if len(differing) < 2*groupSize && files.has(it.File) && !states.has(it.state) {
			differing = append(differing, it.File)
		}
	}
	answer := binary.BigEndian.AppendUint16(nil, ticket)
	if len(differing) > 0 {
		matches := newFilter(ticket, min(filterSize(len(differing)), wire.MaxBody-len(answer)))
		for _, id := range differing {
			matches.add(id)
		}
		answer = matches.appendTo(answer)
	}
	return s.answers.Put(wire.Match, answer)
}

// handleRecords reports the peer's newer versions as offers. It answers with this device's
// records of the files for which its own version is newer.
func (s *Session) handleRecords(body []byte) error {
	if len(body) < 2 || len(body) > 2+maxRecords*recordSize {
		return wire.ErrMalformed
	}
	records, ok := parseRecords(body[2:])
	if !ok {
		return wire.ErrMalformed
	}
	answer := []byte{body[0], body[1], 0}
	var partialRecords []byte
	for theirs := range records {
		mine, ok := s.finder.get(theirs.File)
		if ok && theirs.Stamp.After(mine.Stamp) {
			answer[2]++
			s.reportOffer(theirs)
		}
		if !ok || theirs.Partial {
			continue
		}
		if mine.Stamp.After(theirs.Stamp) {
			answer = mine.appendTo(answer)
			s.offeredToPeer = true
		}
		if partial := s.finder.partials[theirs.File]; partial.Stamp.After(theirs.Stamp) {
			partialRecords = partial.appendTo(partialRecords)
			s.offeredToPeer = true
		}
	}
	answer = append(answer, partialRecords[:min(len(partialRecords), 3+maxRecords*recordSize-len(answer))]...)
	return s.answers.Put(wire.Reply, answer)
}
