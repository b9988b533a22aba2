package admission

import (
	"time"

	"broadside/discovery"
)

const (
	// A check challenges checkSample peers at a time, up to checkRounds times and
	// checkPause apart, until checkAnswers have answered.
	checkSample, checkRounds, checkAnswers = 4, 5, 2
	checkPause                             = 150 * time.Millisecond
	// The first check comes at a random time within firstCheck of meeting a crowd, so
	// that its members do not all check at once.
	firstCheck    = 2 * time.Second
	checkInterval = time.Minute
)

// A crowdCheck finds out whether a crowd is real, by challenging a few of its members.
type crowdCheck struct {
	next            time.Duration
	crowdSize       int // when the check was planned, or 0 if none is planned
	rounds, answers int
}

// checkCrowd takes the check one step further, and reports whether the crowd has failed it.
func (c *Controller) checkCrowd(now time.Duration, crowd discovery.Crowd) (failed bool) {
	check := &c.crowdCheck
	hasDoubled := crowd.Neighbours >= 2*check.crowdSize
	switch {
	case !crowd.Dense():
		*check = crowdCheck{}
	case check.answers >= checkAnswers:
		*check = crowdCheck{next: now + checkInterval, crowdSize: crowd.Neighbours}
	case check.crowdSize == 0 || hasDoubled && check.next > now+firstCheck:
		*check = crowdCheck{next: now + time.Duration(c.random.Float64()*float64(firstCheck)), crowdSize: crowd.Neighbours}
	case now < check.next:
	case check.rounds == checkRounds:
		return true
	default:
		c.challengeSample(now)
	}
	return false
}

func (c *Controller) challengeSample(now time.Duration) {
	check := &c.crowdCheck
	if check.rounds == 0 {
		c.challenges.secret = c.random.Uint64()
	}
	check.rounds++
	check.next = now + checkPause
	challenged := 0
	for _, i := range c.random.Perm(len(c.peers)) {
		if p := c.peers[i]; !p.links.Dormant() && challenged < checkSample {
			c.challenge(p.addr)
			challenged++
		}
	}
}

// AnsweredChallenge notes that an address which is a peer already has answered a challenge.
func (p *Peer) AnsweredChallenge() { p.controller.crowdCheck.answers++ }
