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
	// minPause is the least time between rounds with one peer. It doubles, up
	// to cacheLife, while rounds find differences that neither side acts on.
	minPause = 100 * time.Millisecond
	// digestPause is for a peer whose hash has probably changed only because it
	// is working through what it was offered.
	digestPause = time.Second
	// busyPause is between rounds while files move. They find again the offers
	// that were dropped, which would otherwise wait for a lull that may not come.
	// Each round goes through all that still differs, so the pause is at least
	// matchPause for each file that the last one found.
	busyPause  = 30 * time.Second
	matchPause = 3 * time.Millisecond
	// maxNews is how many changes are told by name; more take a round.
	maxNews       = 256
	fewNeighbours = 3
	// In a crowd an answer is more likely to be queued than lost, so each try waits
	// crowdWait longer than the last.
	crowdWait = 30 * time.Millisecond
)

// A Session is discovery with one peer for the length of a contact.
type Session struct {
	// Busy tells the session that files are moving to or from the peer. Both
	// content hashes then change all the time, so rounds give way to Tell. Keep it
	// up to date before each Append and Deadline.
	Busy bool

	finder     *Finder
	self, peer [6]byte
	random     *rand.Rand
	offer      func(Record)

	theirs  Summary
	settled bool          // the peer
	greeted bool          // in a crowd, for a round that has yet to begin
	gave    bool          // the peer has offered something
	since   time.Duration // when the peer was first heard
	met     bool          // a round has begun in this contact, from either side
	owed    bool          // a round is needed whoever has fewer files
	// ahead means that the peer has been offered something. It may then count
	// itself busy with this device, and hold back its rounds, while it fetches
	// that file from another.
	ahead   bool
	round   *round
	last    outcome       // the hashes at the start of the last round
	lastEnd time.Duration // of a round by either side
	pause   time.Duration
	// After a round that found many files, the peer stops ordering whenever its disk
	// falls behind. That is no sign that it has finished.
	lastMatches int
	lastBusy    time.Duration

	news     []certs.FileID // whose records are to be sent
	requests retry.Table[request]
	hushed   time.Duration // until when nothing is sent again, unless an answer comes
	narrow   bool          // large frames seem not to reach the peer
	answers  wire.Outbox
	effort   timing.Budget
}

// NewSession starts discovery between two MAC addresses. From within Handle, the session
// calls offer for each of the Finder's files of which the peer claims a newer version,
// perhaps more than once. A session holds nothing that needs closing.
func (f *Finder) NewSession(now time.Duration, self, peer [6]byte, random *rand.Rand, offer func(Record)) *Session {
	return &Session{
		finder: f, self: self, peer: peer, random: random, offer: offer,
		since: now, pause: minPause, requests: retry.NewTable[request](uint16(random.Uint32())),
	}
}

// Heard takes the peer's latest beacon. No round begins before the first.
func (s *Session) Heard(b Beacon) {
	s.theirs, s.settled = b.Summary, b.Settled
	if s.theirs != s.finder.summary {
		return
	}
	// Whatever was still to be asked or told has become needless.
	s.ahead, s.owed, s.round, s.news, s.lastMatches = false, false, nil, nil, 0
	if s.requests.Len() > 0 {
		s.requests = retry.NewTable[request](uint16(s.random.Uint32()))
	}
}

// GreetingDeadline returns when a device in a crowd, which cannot greet everyone,
// should greet this peer: when a round is due or, if the caller has other business with
// it, when it can afford to.
func (s *Session) GreetingDeadline(business bool) time.Duration {
	if business || len(s.news) > 0 || s.requests.Len() > 0 || s.round != nil {
		return s.finder.affordable(s.claim())
	}
	return s.nextRound()
}

// Greeted charges a greeting to the airtime budget.
func (s *Session) Greeted(now time.Duration) {
	s.greeted = !s.greeted && s.finder.crowd.Dense() // one that was not answered loses its place
	s.finder.spend(now, 0)
}

func (s *Session) take(r Record) {
	s.gave = true
	s.offer(r)
}

// Forgotten says that the peer has lost what it knew of this contact, as a change in
// its Beacon.Contact shows.
func (s *Session) Forgotten() { s.met, s.pause = false, minPause }

// Review has a round made soon, whatever the last one found: what this device
// will take has changed.
func (s *Session) Review() { s.owed = true }

// Search has the peer asked about files that this device has come to want, and has Put.
func (s *Session) Search(ids []certs.FileID) {
	// A few are asked about by name, which saves a round trip. Many, or among many
	// neighbours of which this one has had nothing to give, take a round, which is held
	// to the airtime budget.
	if (s.gave || s.finder.crowd.Neighbours <= fewNeighbours) && len(ids) <= maxNews && len(s.news) < 2*maxBacklog {
		s.news = slices.Concat(ids, s.news) // any of them may be urgent
	} else {
		s.owed = true
	}
}

// Tell says that a file has changed on this device, by no doing of the peer's.
// Call it after Put.
func (s *Session) Tell(id certs.FileID) {
	record, _ := s.finder.get(id)
	switch {
	case !s.Busy && !s.ahead && s.round == nil:
		// The next beacon will show it.
	case record.Priority > 0 && len(s.news) < 2*maxBacklog:
		s.news = slices.Insert(s.news, 0, id)
	case s.owed || len(s.news) >= maxBacklog || len(s.news) >= maxNews && s.round == nil:
		s.owed = true
	default:
		s.news = append(s.news, id)
	}
}

// Handle takes a Filters, Match, Records or Reply message (kinds 0x20 to 0x23) from the
// peer, and keeps no reference to body. An error says why the message was dropped. It is
// no reason to end the session, for anyone can send in a peer's name.
func (s *Session) Handle(now time.Duration, kind byte, body []byte) error {
	switch kind {
	case wire.Filters:
		return s.handleFilters(now, body)
	case wire.Match:
		s.hushed = 0
		return s.handleMatch(now, body)
	case wire.Records:
		return s.handleRecords(body)
	case wire.Reply:
		s.hushed = 0
		return s.handleReply(now, body)
	}
	return wire.ErrMalformed
}

// Backlog returns how many answers wait for a frame.
func (s *Session) Backlog() int { return s.answers.Len() }

// Append adds to a frame what is due. maxFrame is the size agreed with the peer, from
// 1,500 to 2,304 bytes with the header.
func (s *Session) Append(now time.Duration, frame []byte, maxFrame int) []byte {
	frame = s.answers.Append(frame)
	if s.Busy && s.lastMatches > maxNews {
		s.lastBusy = now
	}
	if s.round == nil && s.nextRound() <= now {
		s.beginRound()
	}
	s.openRequests(now)
	if now < s.hushed {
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
			s.hushed = now + crowdWait*time.Duration(min(r.Tries, 2*wideTries))
		}
	}
	return frame
}

// Deadline returns when Append will next have something to add. Any other call, to
// the session or its Finder, may change it.
func (s *Session) Deadline() time.Duration {
	again := max(s.requests.Deadline(), s.hushed)
	switch {
	case !s.answers.Empty() || s.canSendNews():
		return 0
	case s.round == nil:
		return min(again, s.nextRound())
	}
	return min(again, s.nextGroup())
}

// nextRound returns when this device should begin a round.
func (s *Session) nextRound() time.Duration {
	now := outcome{s.finder.summary, s.theirs, s.peer}
	switch {
	case now.mine == now.theirs || now.mine.Count == 0 || now.theirs.Count == 0:
		return timing.Never
	case s.owed:
		return s.finder.affordable(s.claim())
	case !s.initiates():
		return timing.Never
	case s.met && s.Busy:
		return max(s.finder.affordable(claimRepeat), s.lastEnd+max(busyPause, time.Duration(s.lastMatches)*matchPause))
	}
	at := max(s.finder.cache[now], s.finder.affordable(s.claim()))
	switch {
	case s.met && now == s.last:
		return max(at, s.lastEnd+s.pause)
	case s.met && s.ahead && now.mine == s.last.mine:
		return max(at, max(s.lastEnd, s.lastBusy)+digestPause)
	case s.met:
		return max(at, s.lastEnd+minPause)
	case s.finder.cache[outcome{mine: now.mine, theirs: now.theirs}] > s.since:
		return max(at, s.since+hearsayDelay)
	}
	return at
}

func (s *Session) claim() claim {
	switch {
	case s.greeted:
		return claimBegun
	case s.owed && s.gave, !s.met && !s.settled:
		return claimStranger
	case !s.met:
		return claimSettled
	case s.owed || s.last.mine != s.finder.summary || s.last.theirs != s.theirs:
		return claimChange
	}
	return claimRepeat
}

// initiates picks the device with fewer files, which needs fewer groups. But one
// that has just come to a crowd has the airtime, unless it needs far more.
func (s *Session) initiates() bool {
	mine, theirs := uint64(s.finder.summary.Count), uint64(s.theirs.Count)
	if settled := s.finder.crowd.Settled; settled != s.settled && max(mine, theirs) <= 2*min(mine, theirs)+groupSize {
		return !settled
	}
	if mine != theirs {
		return mine < theirs
	}
	return bytes.Compare(s.self[:], s.peer[:]) < 0
}
