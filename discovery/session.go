package discovery

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/timing"
	"broadside/internal/proto/wire"
)

const (
	// minPause is the shortest time between rounds with one peer. The pause doubles, up to
	// cacheLifetime, while rounds find differences that neither side acts on.
	minPause = 100 * time.Millisecond
	// fetchingPause is the time between rounds with a peer whose hash has probably changed
	// only because it is fetching the files that it was offered.
	fetchingPause = time.Second
	// busyPause is the time between rounds while files are being transferred. These rounds
	// rediscover offers that were dropped, which would otherwise wait for a break in the
	// transfers that may never come. Each round lists every file that still differs, so the
	// pause is at least matchPause for each file that the last round found.
	busyPause  = 30 * time.Second
	matchPause = 3 * time.Millisecond
	// maxChanges is the most changed files that are announced by id. If there are more, a
	// round is run instead.
	maxChanges = 256
	// fewNeighbours is the most neighbours among which Search asks every peer by id.
	fewNeighbours = 3
	// In a crowd, a late answer is more likely to be queued than lost. So each try waits
	// crowdWait longer than the one before.
	crowdWait = 30 * time.Millisecond
)

// A Session runs discovery with one peer for the length of a contact.
type Session struct {
	// Busy tells the session that files are being transferred to or from the peer. Both
	// content hashes then change all the time, so rounds become rare and changes are
	// announced through Tell. Update it before each call to Append or Deadline.
	Busy bool

	finder     *Finder
	self, peer [6]byte
	random     *rand.Rand
	offer      func(Record)

	theirs      Summary       // from the peer's latest beacon
	peerSettled bool          // whether the peer is settled
	greeted     bool          // the peer was sent a hello in a crowd, and its round has not begun yet
	peerOffered bool          // the peer has offered something
	since       time.Duration // when the peer was first heard
	hadRound    bool          // either side has begun a round in this contact
	forceRound  bool          // this device must begin a round, even if it has more files
	// offeredToPeer means that this device has offered the peer a file. The peer's session
	// may then be Busy and delay its rounds, even if it fetches the file from another
	// device.
	offeredToPeer bool
	round         *round
	lastKey       roundKey      // the summaries at the start of the last round
	lastEnd       time.Duration // when a round last ended, or the peer last sent filters
	pause         time.Duration // the time between rounds while nothing changes
	lastMatches   int           // how many files the last round found
	// lastBusy is when Busy was last seen set after a round that found many files. The
	// pause before the next round counts from then. A peer that fetches many files stops
	// ordering whenever its disk falls behind, so a short break does not mean that it has
	// finished.
	lastBusy time.Duration

	recordQueue   []certs.FileID // the files whose records are waiting to be sent
	requests      retry.Table[request]
	quietUntil    time.Duration // no request is sent before this time, unless an answer arrives
	smallFrames   bool          // large frames do not seem to reach the peer
	answers       wire.Outbox
	filterLookups timing.TokenBucket // limits the lookups of files in this peer's filters
}

// NewSession starts discovery between two MAC addresses. The session calls offer, from
// within Handle, for each of the Finder's files of which the peer claims to have a newer
// version. It may do so more than once for a file. A session does not need to be closed.
func (f *Finder) NewSession(now time.Duration, self, peer [6]byte, random *rand.Rand, offer func(Record)) *Session {
	return &Session{
		finder: f, self: self, peer: peer, random: random, offer: offer,
		since: now, pause: minPause, requests: retry.NewTable[request](uint16(random.Uint32())),
	}
}

// Heard passes the peer's latest beacon to the session. No round begins before the first
// call.
func (s *Session) Heard(b Beacon) {
	s.theirs, s.peerSettled = b.Summary, b.Settled
	if s.theirs != s.finder.summary {
		return
	}
	// Both sides have the same files, so nothing is left to ask or announce.
	s.offeredToPeer = false
	s.forceRound = false
	s.round = nil
	s.recordQueue = nil
	s.lastMatches = 0
	if s.requests.Len() > 0 {
		s.requests = retry.NewTable[request](uint16(s.random.Uint32()))
	}
}

// GreetingDeadline returns when to send this peer a hello in a crowd, where a device
// cannot send one to everyone. Normally that is when a round is due. If the session has
// unfinished work, or the caller sets needed because it has another reason to talk to the
// peer, it is as soon as the airtime budget allows.
func (s *Session) GreetingDeadline(needed bool) time.Duration {
	if needed || len(s.recordQueue) > 0 || s.requests.Len() > 0 || s.round != nil {
		return s.finder.allowedAt(s.budgetClass())
	}
	return s.nextRound()
}

// Greeted records that a hello was sent to the peer, and charges it to the airtime budget.
// In a crowd, a hello also gives the peer first claim on the budget until its round
// begins. A second hello before then takes that claim away, a third gives it back, and so
// on.
func (s *Session) Greeted(now time.Duration) {
	// A repeated hello means that the one before was not answered.
	s.greeted = !s.greeted && s.finder.crowd.Dense()
	s.finder.spendAirtime(now, 0)
}

func (s *Session) reportOffer(r Record) {
	s.peerOffered = true
	s.offer(r)
}

// Forgotten tells the session that the peer has lost its state for this contact. A change
// in the peer's Beacon.Contact shows that.
func (s *Session) Forgotten() { s.hadRound, s.pause = false, minPause }

// Review makes the session begin a round soon, whatever the last one found. Call it when
// there is a change in which offers this device accepts.
func (s *Session) Review() { s.forceRound = true }

// Search asks the peer about files that this device has started to want. Call it after
// [Finder.Put] for those files.
func (s *Session) Search(ids []certs.FileID) {
	// Asking about a few files by id saves a round trip. A round, which is limited by the
	// airtime budget, is used instead if there are many files, or if there are many
	// neighbours and this one has offered nothing so far.
	if (s.peerOffered || s.finder.crowd.Neighbours <= fewNeighbours) && len(ids) <= maxChanges && len(s.recordQueue) < 2*maxQueuedRecords {
		s.recordQueue = slices.Concat(ids, s.recordQueue) // They go first, because any of them may be urgent.
	} else {
		s.forceRound = true
	}
}

// Tell reports that a file has changed on this device, and that the change did not come
// from this peer. Call it after [Finder.Put]. If the next beacon would not make the peer
// look for the change soon, Tell queues the file's record for the peer. If too many records
// are queued, it schedules a round instead.
func (s *Session) Tell(id certs.FileID) {
	record, _ := s.finder.get(id)
	switch {
	case !s.Busy && !s.offeredToPeer && s.round == nil:
		// The peer will see the change in the next beacon.
	case record.Priority > 0 && len(s.recordQueue) < 2*maxQueuedRecords:
		s.recordQueue = slices.Insert(s.recordQueue, 0, id)
	case s.forceRound || len(s.recordQueue) >= maxQueuedRecords || len(s.recordQueue) >= maxChanges && s.round == nil:
		s.forceRound = true
	default:
		s.recordQueue = append(s.recordQueue, id)
	}
}

// Handle takes a Filters, Match, Records or Reply message (kinds 0x20 to 0x23) from the
// peer, and keeps no reference to body. An error says why the message was dropped. It is
// not a reason to end the session, because anyone can send a frame with a peer's address.
func (s *Session) Handle(now time.Duration, kind byte, body []byte) error {
	switch kind {
	case wire.Filters:
		return s.handleFilters(now, body)
	case wire.Match:
		s.quietUntil = 0
		return s.handleMatch(now, body)
	case wire.Records:
		return s.handleRecords(body)
	case wire.Reply:
		s.quietUntil = 0
		return s.handleReply(now, body)
	}
	return wire.ErrMalformed
}

// Backlog returns how many answers wait for a frame.
func (s *Session) Backlog() int { return s.answers.Len() }

// Append adds the messages that are due to a frame. maxFrame is the frame size agreed with
// the peer, from 1,500 to 2,304 bytes including the header.
func (s *Session) Append(now time.Duration, frame []byte, maxFrame int) []byte {
	frame = s.answers.Append(frame)
	if s.Busy && s.lastMatches > maxChanges {
		s.lastBusy = now
	}
	if s.round == nil && s.nextRound() <= now {
		s.beginRound()
	}
	s.openRequests(now)
	if now < s.quietUntil {
		return frame
	}
	for r := s.requests.Due(now); r != nil; r = s.requests.Due(now) {
		before := len(frame)
		if r.Value.files != nil {
			frame = s.appendRecords(now, frame, r)
		} else {
			frame = s.appendFilters(now, frame, maxFrame, r)
		}
		if len(frame) == before {
			break
		}
		if s.finder.crowd.Dense() {
			s.quietUntil = now + crowdWait*time.Duration(min(r.Tries, 2*largeFrameTries))
		}
	}
	return frame
}

// Deadline returns when Append will next have something to add. Any other call, to
// the session or its Finder, may change it.
func (s *Session) Deadline() time.Duration {
	again := max(s.requests.Deadline(), s.quietUntil)
	switch {
	case !s.answers.Empty() || s.canSendRecords():
		return 0
	case s.round == nil:
		return min(again, s.nextRound())
	}
	return min(again, s.nextGroup())
}

// nextRound returns when this device should begin a round.
func (s *Session) nextRound() time.Duration {
	key := s.currentKey()
	switch {
	case key.mine == key.theirs || key.mine.Count == 0 || key.theirs.Count == 0:
		return timing.Never
	case s.forceRound:
		return s.finder.allowedAt(s.budgetClass())
	case !s.initiates():
		return timing.Never
	case s.hadRound && s.Busy:
		return max(s.finder.allowedAt(classRepeat), s.lastEnd+max(busyPause, time.Duration(s.lastMatches)*matchPause))
	}
	at := max(s.finder.cache[key], s.finder.allowedAt(s.budgetClass()))
	switch {
	case s.hadRound && key == s.lastKey:
		return max(at, s.lastEnd+s.pause)
	case s.hadRound && s.offeredToPeer && key.mine == s.lastKey.mine:
		return max(at, max(s.lastEnd, s.lastBusy)+fetchingPause)
	case s.hadRound:
		return max(at, s.lastEnd+minPause)
	case s.finder.cache[roundKey{mine: key.mine, theirs: key.theirs}] > s.since:
		return max(at, s.since+sameHashDelay)
	}
	return at
}

func (s *Session) budgetClass() budgetClass {
	switch {
	case s.greeted:
		return classInProgress
	case s.forceRound && s.peerOffered, !s.hadRound && !s.peerSettled:
		return classNewPeer
	case !s.hadRound:
		return classSettledPeer
	case s.forceRound || s.lastKey.mine != s.finder.summary || s.lastKey.theirs != s.theirs:
		return classChange
	}
	return classRepeat
}

// initiates reports whether this device is the one that begins rounds. Normally that is
// the device with fewer files, because it needs fewer groups. But if only one of the two
// is settled, the other has more airtime to spend, so it begins unless their numbers of
// files are very different.
func (s *Session) initiates() bool {
	mine, theirs := uint64(s.finder.summary.Count), uint64(s.theirs.Count)
	if settled := s.finder.crowd.Settled; settled != s.peerSettled && max(mine, theirs) <= 2*min(mine, theirs)+groupSize {
		return !settled
	}
	if mine != theirs {
		return mine < theirs
	}
	return bytes.Compare(s.self[:], s.peer[:]) < 0
}
