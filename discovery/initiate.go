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
	// maxRecords is the most records in one message. It leaves room for the header of a
	// Reply, which is longer than that of a Records message.
	maxRecords = (wire.MaxBody - 3) / recordSize
	// maxOpen is how many requests may be unanswered.
	maxOpen = 8
	// maxQueuedRecords is how many records may wait before no more groups are sent.
	maxQueuedRecords = 2 * groupSize
	// largeFrameTries is how many times a group is sent before the session falls back to
	// small frames.
	largeFrameTries = 5
)

// A round is one pass over all of this device's files, starting at a random id. Ids are
// hashes, so each range of ids is a random group of files.
type round struct {
	rest     []idRange      // the ranges that are not in any request yet
	answered bool           // whether any group has been answered
	differed bool           // whether any version differed; if so, the round is not cached
	matched  []certs.FileID // the first maxChanges files that matched
	matches  int            // how many files matched in all
}

// A request is a Records message if files is set, and otherwise the Filters message of a
// group.
type request struct {
	files []certs.FileID
	ids   idRange
}

func (s *Session) currentKey() roundKey { return roundKey{s.finder.summary, s.theirs, s.peer} }

func (s *Session) beginRound() {
	key := s.currentKey()
	if key == s.lastKey {
		s.pause = min(2*s.pause, cacheLifetime)
	} else {
		s.pause = minPause
	}
	if known := s.finder.lastDifference; s.finder.crowd.Dense() && key != s.lastKey && known.mine == key.mine && known.theirs == key.theirs {
		// The list may come from a peer that lied. Setting differed keeps this round out of
		// the cache, so a full round follows.
		s.round = &round{differed: true}
		s.recordQueue = append(s.recordQueue, known.files...)
	} else {
		start := s.random.Uint32()
		s.round = &round{rest: []idRange{{start, start - 1}}}
	}
	s.lastKey = key
	s.hadRound = true
	s.forceRound = false
	s.greeted = false
}

func (s *Session) endRoundIfDone(now time.Duration) {
	if s.round == nil || len(s.round.rest) > 0 || s.requests.Len() > 0 || len(s.recordQueue) > 0 {
		return
	}
	if !s.round.differed && s.lastKey == s.currentKey() {
		s.finder.cacheRound(now, s.lastKey)
	}
	if found := s.round.matches; s.round.differed && found > 0 && found <= maxChanges {
		s.finder.lastDifference = knownDifference{s.lastKey.mine, s.lastKey.theirs, s.round.matched}
	}
	s.lastEnd = now
	s.lastMatches = s.round.matches
	s.round = nil
}

func (s *Session) canSendRecords() bool { return len(s.recordQueue) > 0 && s.requests.Len() < maxOpen }

// nextGroup returns when the round's next group may be sent. The first group is sent
// alone, so that nothing delays its records and the first transfer.
func (s *Session) nextGroup() time.Duration {
	r, open := s.round, s.requests.Len()
	if len(r.rest) == 0 || open >= maxOpen/2 || open > 0 && !r.answered || len(s.recordQueue) >= maxQueuedRecords {
		return timing.Never
	}
	return s.finder.allowedAt(classInProgress)
}

func (s *Session) openRequests(now time.Duration) {
	for s.canSendRecords() {
		n := s.filesThatFit(s.recordQueue)
		s.requests.Add(request{files: slices.Clone(s.recordQueue[:n])})
		s.recordQueue = s.recordQueue[n:]
	}
	if s.round != nil && s.nextGroup() <= now {
		s.requests.Add(request{ids: s.round.rest[0]})
		s.round.rest = s.round.rest[1:]
	}
}

// filesThatFit returns how many files, from the start of the list, have records that fit
// in one message.
func (s *Session) filesThatFit(files []certs.FileID) (n int) {
	for records := 0; n < len(files); n++ {
		if _, ok := s.finder.partials[files[n]]; ok {
			records++
		}
		records++
		if records > maxRecords {
			break
		}
	}
	return n
}

// appendFilters adds the Filters message of a request. It cuts the group to fit the frame
// at every transmission, because the set may have grown or the frame shrunk.
func (s *Session) appendFilters(now time.Duration, frame []byte, maxFrame int, r *retry.Request[request]) []byte {
	s.smallFrames = s.smallFrames || r.Tries >= largeFrameTries
	if s.smallFrames {
		maxFrame = wire.SmallFrame
	}
	const overhead = wire.MessageHeader + filtersHeader
	maxSize := min((maxFrame-wire.FrameHeader-overhead)/2, filterBits/8)
	ids, count := s.finder.cut(r.Value.ids, maxSize*8*groupSize/filterBits)
	size := min(filterSize(count), maxSize)
	if len(frame)+overhead+2*size > wire.SmallFrame && len(frame) > wire.FrameHeader {
		return frame
	}
	if ids != r.Value.ids {
		s.round.rest = append(s.round.rest, idRange{ids.last + 1, r.Value.ids.last})
		r.Value.ids = ids
	}
	ticket := s.requests.Send(now, r)
	files, states := newFilter(ticket, size), newFilter(ticket, size)
	for it := range s.finder.items(ids) {
		files.add(it.File)
		states.add(it.state)
	}
	// Later tries are not charged, so that a peer that no longer hears this device does not
	// use up the airtime for other peers.
	if r.Tries <= largeFrameTries {
		s.finder.spendAirtime(now, 2*size)
	}
	frame, start := wire.Begin(frame, wire.Filters)
	frame = binary.BigEndian.AppendUint16(frame, ticket)
	frame = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(frame, ids.first), ids.last)
	return wire.End(states.appendTo(files.appendTo(frame)), start)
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
		for it := range s.finder.items(r.ids) {
			if matches.has(it.File) {
				s.recordQueue = append(s.recordQueue, it.File)
				s.round.matches++
				if s.round.matches <= maxChanges {
					s.round.matched = append(s.round.matched, it.File)
				}
			}
		}
	}
	return nil
}

func (s *Session) appendRecords(now time.Duration, frame []byte, r *retry.Request[request]) []byte {
	var records, partialRecords []Record
	for _, id := range r.Value.files {
		if record, ok := s.finder.get(id); ok {
			records = append(records, record)
		}
		if partial, ok := s.finder.partials[id]; ok {
			partialRecords = append(partialRecords, partial)
		}
	}
	records = append(records, partialRecords[:min(len(partialRecords), maxRecords-len(records))]...)
	if !wire.Fits(frame, 2+len(records)*recordSize) {
		return frame
	}
	if s.finder.crowd.Dense() && r.Tries < largeFrameTries {
		s.finder.spendAirtime(now, len(records)*recordSize)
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
	peerIsBehind := body[2] > 0
	s.offeredToPeer = s.offeredToPeer || peerIsBehind
	if s.round != nil && (peerIsBehind || len(body) > 3) {
		s.round.differed = true
	}
	for theirs := range records {
		if mine, ok := s.finder.get(theirs.File); ok && theirs.Stamp.After(mine.Stamp) {
			s.reportOffer(theirs)
		}
	}
	return nil
}

// wrongAnswer handles an answer of the wrong kind: a Match to Records, or a Reply to
// Filters. It keeps the round out of the cache.
func (s *Session) wrongAnswer() error {
	if s.round != nil {
		s.round.differed = true
	}
	return wire.ErrMalformed
}
