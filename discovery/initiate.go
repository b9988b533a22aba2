package discovery

import (
	"encoding/binary"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
)

const (
	filtersHeader = 2 + 4 + 4 // ticket, first, last
	// maxRecords leaves room for the reply's header, which is the longer.
	maxRecords = (wire.MaxBody - 3) / recordSize
	// maxOpen is how many requests may be unanswered.
	maxOpen = 8
	// maxBacklog is how many records may wait before no more groups are sent.
	maxBacklog = 2 * groupSize
	// wideTries is how often a group is sent before large frames are given up.
	wideTries = 5
)

// A round is one pass over all of this device's files. It starts at a random
// id, and since ids are hashes, each run of them is a random group.
type round struct {
	rest     []group        // not in any request yet
	answered bool           // some group has been
	differed bool           // some version did, so the round must not be cached
	matched  []certs.FileID // the first maxNews
	matches  int
}

// A request is for records if it has files, and otherwise a group's filters.
type request struct {
	files []certs.FileID
	group group
}

func (s *Session) beginRound() {
	now := outcome{s.finder.summary, s.theirs, s.peer}
	if now == s.last {
		s.pause = min(2*s.pause, cacheLife)
	} else {
		s.pause = minPause
	}
	if l := s.finder.lead; s.finder.crowd.Dense() && now != s.last && l.mine == now.mine && l.theirs == now.theirs {
		// Not cached, so a full round follows: the lead may come from a liar.
		s.round, s.news = &round{differed: true}, append(s.news, l.files...)
	} else {
		start := s.random.Uint32()
		s.round = &round{rest: []group{{start, start - 1}}}
	}
	s.last, s.met, s.owed, s.greeted = now, true, false, false
}

func (s *Session) endRoundIfDone(now time.Duration) {
	if s.round == nil || len(s.round.rest) > 0 || s.requests.Len() > 0 || len(s.news) > 0 {
		return
	}
	if !s.round.differed && s.last == (outcome{s.finder.summary, s.theirs, s.peer}) {
		s.finder.remember(now, s.last)
	}
	if found := s.round.matches; s.round.differed && found > 0 && found <= maxNews {
		s.finder.lead = lead{s.last.mine, s.last.theirs, s.round.matched}
	}
	s.round, s.lastEnd, s.lastMatches = nil, now, s.round.matches
}

func (s *Session) canSendNews() bool { return len(s.news) > 0 && s.requests.Len() < maxOpen }

// nextGroup returns when the round's next group may go. The first goes alone,
// so that its records, and with them the first transfer, wait behind nothing.
func (s *Session) nextGroup() time.Duration {
	r, open := s.round, s.requests.Len()
	if len(r.rest) == 0 || open >= maxOpen/2 || open > 0 && !r.answered || len(s.news) >= maxBacklog {
		return timing.Never
	}
	return s.finder.affordable(claimBegun)
}

func (s *Session) openRequests(now time.Duration) {
	for s.canSendNews() {
		n := s.fitting(s.news)
		s.requests.Add(request{files: slices.Clone(s.news[:n])})
		s.news = s.news[n:]
	}
	if s.round != nil && s.nextGroup() <= now {
		s.requests.Add(request{group: s.round.rest[0]})
		s.round.rest = s.round.rest[1:]
	}
}

// fitting returns how many of the first files have room for their records in one
// message.
func (s *Session) fitting(files []certs.FileID) (n int) {
	for records := 0; n < len(files); n++ {
		if _, ok := s.finder.parts[files[n]]; ok {
			records++
		}
		records++
		if records > maxRecords {
			break
		}
	}
	return n
}

// appendFilters cuts the group to the frame each time that it is sent, since
// the set may have grown or the frame shrunk.
func (s *Session) appendFilters(now time.Duration, frame []byte, maxFrame int, r *retry.Request[request]) []byte {
	s.narrow = s.narrow || r.Tries >= wideTries
	if s.narrow {
		maxFrame = wire.SmallFrame
	}
	const overhead = wire.MessageHeader + filtersHeader
	maxSize := min((maxFrame-wire.FrameHeader-overhead)/2, filterBits/8)
	g, count := s.finder.cut(r.Value.group, maxSize*8*groupSize/filterBits)
	size := min(filterSize(count), maxSize)
	if len(frame)+overhead+2*size > wire.SmallFrame && len(frame) > wire.FrameHeader {
		return frame
	}
	if g != r.Value.group {
		s.round.rest = append(s.round.rest, group{g.last + 1, r.Value.group.last})
		r.Value.group = g
	}
	ticket := s.requests.Send(now, r)
	files, versions := newFilter(ticket, size), newFilter(ticket, size)
	for it := range s.finder.items(g) {
		files.add(it.File)
		versions.add(it.state)
	}
	if r.Tries <= wideTries { // a peer that has gone deaf must not use up the others' share
		s.finder.spend(now, 2*size)
	}
	frame, start := wire.Begin(frame, wire.Filters)
	frame = binary.BigEndian.AppendUint16(frame, ticket)
	frame = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frame, g.first), g.last)
	return wire.End(versions.appendTo(files.appendTo(frame)), start)
}

func (s *Session) handleMatch(now time.Duration, body []byte) error {
	if len(body) < 2 {
		return wire.ErrMalformed
	}
	ticket := binary.BigEndian.Uint16(body)
	r, ok := s.requests.Answer(now, ticket)
	if !ok {
		return wire.ErrUnasked
	}
	defer s.endRoundIfDone(now)
	if r.files != nil {
		return s.wrongAnswer()
	}
	s.round.answered = true
	if len(body) > 2 {
		matches := parseFilter(ticket, body[2:])
		for it := range s.finder.items(r.group) {
			if matches.has(it.File) {
				s.news = append(s.news, it.File)
				s.round.matches++
				if s.round.matches <= maxNews {
					s.round.matched = append(s.round.matched, it.File)
				}
			}
		}
	}
	return nil
}

func (s *Session) appendRecords(now time.Duration, frame []byte, r *retry.Request[request]) []byte {
	var records, parts []Record
	for _, id := range r.Value.files {
		if record, ok := s.finder.get(id); ok {
			records = append(records, record)
		}
		if part, ok := s.finder.parts[id]; ok {
			parts = append(parts, part)
		}
	}
	records = append(records, parts[:min(len(parts), maxRecords-len(records))]...)
	if !wire.Fits(frame, 2+len(records)*recordSize) {
		return frame
	}
	if s.finder.crowd.Dense() && r.Tries < wideTries {
		s.finder.spend(now, len(records)*recordSize)
	}
	frame, start := wire.Begin(frame, wire.Records)
	frame = binary.BigEndian.AppendUint16(frame, s.requests.Send(now, r))
	for _, record := range records {
		frame = record.appendTo(frame)
	}
	return wire.End(frame, start)
}

func (s *Session) handleReply(now time.Duration, body []byte) error {
	if len(body) < 3 {
		return wire.ErrMalformed
	}
	records, ok := parseRecords(body[3:])
	if !ok {
		return wire.ErrMalformed
	}
	r, ok := s.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return wire.ErrUnasked
	}
	defer s.endRoundIfDone(now)
	if r.files == nil {
		return s.wrongAnswer()
	}
	behind := body[2] > 0
	s.ahead = s.ahead || behind
	if s.round != nil && (behind || len(body) > 3) {
		s.round.differed = true
	}
	for theirs := range records {
		if mine, ok := s.finder.get(theirs.File); ok && theirs.Stamp.After(mine.Stamp) {
			s.take(theirs)
		}
	}
	return nil
}

// wrongAnswer is for a match to records or a reply to filters.
func (s *Session) wrongAnswer() error {
	if s.round != nil {
		s.round.differed = true
	}
	return wire.ErrMalformed
}
