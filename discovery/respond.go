package discovery

import (
	"encoding/binary"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// One frame of filters can cover every file, so a peer may have only so many
// tested: 200,000 a second, after a first 400,000. All peers together may have twice
// that, of which the last half of the burst is kept for those that have stayed a while.
const (
	testCost   = 5 * time.Microsecond
	testCredit = 2 * time.Second
	stayTime   = 300 * time.Millisecond
)

// handleFilters answers with the files that seem to be in the peer's group in
// another state. A responder keeps nothing between messages.
func (s *Session) handleFilters(now time.Duration, body []byte) error {
	size := (len(body) - filtersHeader) / 2
	if size < 1 || len(body) != filtersHeader+2*size {
		return wire.ErrMalformed
	}
	credit := testCredit
	if now-s.since < stayTime {
		credit /= 2
	}
	if s.effort.Ready(testCredit) > now || s.finder.effort.Ready(credit) > now {
		return wire.ErrBusy
	}
	s.met, s.lastEnd = true, now
	ticket := binary.BigEndian.Uint16(body)
	g := group{binary.BigEndian.Uint32(body[2:]), binary.BigEndian.Uint32(body[6:])}
	files := parseFilter(ticket, body[filtersHeader:][:size])
	versions := parseFilter(ticket, body[filtersHeader+size:])

	var differing []certs.FileID
	for it := range s.finder.items(g) {
		s.effort.Spend(now, testCost)
		s.finder.effort.Spend(now, testCost/2)
		if len(differing) < 2*groupSize && files.has(it.File) && !versions.has(it.state) {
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

// handleRecords takes up the newer versions, and answers with its own records
// where those are the newer.
func (s *Session) handleRecords(body []byte) error {
	if len(body) < 2 || len(body) > 2+maxRecords*recordSize {
		return wire.ErrMalformed
	}
	records, ok := parseRecords(body[2:])
	if !ok {
		return wire.ErrMalformed
	}
	answer := []byte{body[0], body[1], 0}
	var parts []byte
	for theirs := range records {
		mine, ok := s.finder.get(theirs.File)
		if ok && theirs.Stamp.After(mine.Stamp) {
			answer[2]++
			s.take(theirs)
		}
		if !ok || theirs.Partial {
			continue
		}
		if mine.Stamp.After(theirs.Stamp) {
			answer, s.ahead = mine.appendTo(answer), true
		}
		if part := s.finder.parts[theirs.File]; part.Stamp.After(theirs.Stamp) {
			parts, s.ahead = part.appendTo(parts), true
		}
	}
	answer = append(answer, parts[:min(len(parts), 3+maxRecords*recordSize-len(answer))]...)
	return s.answers.Put(wire.Reply, answer)
}
