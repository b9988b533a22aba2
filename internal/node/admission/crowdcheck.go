package admission

import (
	"time"

	"broadside/discovery"
)

const (
	// A check challenges checkSample peers at a time, up to checkAttempts times and
	// checkPause apart, until checkAnswers have answered.
	checkSample, checkAttempts, checkAnswers = 4, 5, 2
	checkPause                               = 150 * time.Millisecond
	// The first check comes at a random time within maxFirstCheckDelay of meeting a crowd, so
	// that its members do not all check at once.
	maxFirstCheckDelay = 2 * time.Second
	checkInterval      = time.Minute
)

// A crowdCheck finds out whether a crowd is real, by challenging a few of its members.
type crowdCheck struct {
	next              time.Duration
	crowdSize         int // when the check was planned, or 0 if none is planned
	attempts, answers int
}

// advanceCrowdCheck takes the check one step further, and reports whether the crowd has failed it.
func (c *Controller) advanceCrowdCheck(now time.Duration, crowd discovery.Crowd) (failed bool) {
	check := &c.crowdCheck
	hasDoubled := crowd.Neighbours >= 2*check.crowdSize
	switch {
	case !crowd.Dense():
		*check = crowdCheck{}
	case check.answers >= checkAnswers:
		*check = crowdCheck{next: now + checkInterval, crowdSize: crowd.Neighbours}
	case check.crowdSize == 0 || hasDoubled && check.next > now+maxFirstCheckDelay:
		*check = crowdCheck{next: now + time.Duration(c.random.Float64()*float64(maxFirstCheckDelay)), crowdSize: crowd.Neighbours}
	case now < check.next:
	case check.attempts == checkAttempts:
		return true
	default:
		c.challengeSample(now)
	}
	return false
}

func (c *Controller) challengeSample(now time.Duration) {
	check := &c.crowdCheck
	if check.attempts == 0 {
		c.challenges.secret = c.random.Uint64()
	}
	check.attempts++
	check.next = now + checkPause
	challenged := 0
	for _, i := range c.random.Perm(len(c.peers)) {
		if p := c.peers[i]; !p.deps.Dormant() && challenged < checkSample {
			c.challenge(p.addr)
			challenged++
		}
	}
}

// AnsweredChallenge notes that an address which is a peer already has answered a challenge.
func (p *Peer) AnsweredChallenge() { p.controller.crowdCheck.answers++ }
