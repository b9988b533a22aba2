package discovery

import (
	"bytes"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/internal/ask"
	"broadside/internal/wire"
)

const (
	// minPause is the least time between rounds with one peer. It doubles, up
	// to cacheLife, while rounds find differences that neither side acts on.
	minPause = 100 * time.Millisecond
	// digestPause is for a peer whose hash has probably changed only because it
	// is working through what it was offered.
	digestPause = time.Second
	// maxNews is how many changes are told by name; more take a round.
	maxNews       = 256
	fewNeighbours = 3
)

// A Session is discovery with one peer for the length of a contact.
type Session struct {
	// Busy tells the session that files are moving to or from the peer. Both
	// content hashes then change all the time, so rounds give way to Tell.
	Busy bool

	finder     *Finder
	self, peer [6]byte
	random     *rand.Rand
	offer      func(Record)

	theirs Summary
	since  time.Duration // when the peer was first heard
	met    bool          // a round has begun in this contact, from either side
	owed   bool          // a round is needed whoever has fewer files
	// ahead means that the peer has been offered something. It may then count
	// itself busy with this device, and hold back its rounds, while it fetches
	// that file from another.
	ahead   bool
	round   *round
	last    outcome       // the hashes at the start of the last round
	lastEnd time.Duration // of a round by either side
	pause   time.Duration

	news     []certs.FileID // whose records are to be sent
	requests ask.Table[request]
	narrow   bool // large frames seem not to reach the peer
	answers  wire.Outbox
	effort   ask.Budget
}

// NewSession starts discovery with a peer. The session calls offer for each
// file in the set of which the peer claims a newer version.
func (f *Finder) NewSession(now time.Duration, self, peer [6]byte, random *rand.Rand, offer func(Record)) *Session {
	return &Session{
		finder: f, self: self, peer: peer, random: random, offer: offer,
		since: now, pause: minPause, requests: ask.NewTable[request](uint16(random.Uint32())),
	}
}

// Heard takes the summary from the peer's latest beacon.
func (s *Session) Heard(theirs Summary) {
	s.theirs, s.ahead = theirs, s.ahead && theirs != s.finder.summary
}

// Forgotten says that the peer has lost what it knew of this contact.
func (s *Session) Forgotten() { s.met, s.pause = false, minPause }

// Review has a round made soon, whatever the last one found: what this device
// will take has changed.
func (s *Session) Review() { s.owed = true }

// Search says that this device has come to want more files. A few are asked
// about by name, which saves a round trip; many, or among many neighbours, take
// a round, which is held to the airtime budget.
func (s *Session) Search(ids []certs.FileID) {
	if s.finder.neighbours <= fewNeighbours && len(s.news)+len(ids) <= maxNews {
		s.news = append(s.news, ids...)
	} else {
		s.owed = true
	}
}

// Tell says that a file has changed on this device, by no doing of the peer's.
func (s *Session) Tell(id certs.FileID) {
	switch {
	case s.owed || !s.Busy && !s.ahead && s.round == nil:
		// The next beacon or round will show it.
	case len(s.news) >= maxNews && s.round == nil:
		s.news, s.owed = nil, true
	case len(s.news) >= maxBacklog:
		s.owed = true
	default:
		s.news = append(s.news, id)
	}
}

// Handle takes a discovery message from the peer.
func (s *Session) Handle(now time.Duration, kind byte, body []byte) error {
	switch kind {
	case wire.Filters:
		return s.handleFilters(now, body)
	case wire.Match:
		return s.handleMatch(now, body)
	case wire.Records:
		return s.handleRecords(body)
	case wire.Reply:
		return s.handleReply(now, body)
	}
	return wire.ErrMalformed
}

// Append adds to a frame what is due, up to the size agreed with the peer.
func (s *Session) Append(now time.Duration, frame []byte, maxFrame int) []byte {
	frame = s.answers.Append(frame)
	if s.round == nil && s.nextRound() <= now {
		s.beginRound()
	}
	s.openRequests(now)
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
	}
	return frame
}

// Deadline returns when Append will next have something to add.
func (s *Session) Deadline() time.Duration {
	switch {
	case !s.answers.Empty() || s.canSendNews():
		return 0
	case s.round == nil:
		return min(s.requests.Deadline(), s.nextRound())
	}
	return min(s.requests.Deadline(), s.nextGroup())
}

// nextRound returns when this device should begin a round.
func (s *Session) nextRound() time.Duration {
	now := outcome{s.finder.summary, s.theirs, s.peer}
	switch {
	case now.mine == now.theirs || now.mine.Count == 0 || now.theirs.Count == 0:
		return ask.Never
	case s.owed:
		return s.finder.affordable(false)
	case !s.initiates() || s.met && s.Busy:
		return ask.Never
	}
	at := max(s.finder.cache[now], s.finder.affordable(s.met))
	switch {
	case s.met && now == s.last:
		return max(at, s.lastEnd+s.pause)
	case s.met && s.ahead && now.mine == s.last.mine:
		return max(at, s.lastEnd+digestPause)
	case s.met:
		return max(at, s.lastEnd+minPause)
	case s.finder.cache[outcome{mine: now.mine, theirs: now.theirs}] > s.since:
		return max(at, s.since+hearsayDelay)
	}
	return at
}

// initiates picks the device with fewer files, which needs fewer groups.
func (s *Session) initiates() bool {
	if mine := s.finder.summary.Count; mine != s.theirs.Count {
		return mine < s.theirs.Count
	}
	return bytes.Compare(s.self[:], s.peer[:]) < 0
}
