package node

import (
	"cmp"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/proto/timing"
)

// Each commit costs the card a few flushes, so they are kept this far apart.
const (
	// batchInterval is for complete files while more are arriving.
	batchInterval  = 200 * time.Millisecond
	urgentInterval = 50 * time.Millisecond
	// checkpointInterval is for progress, and bounds what a power cut loses.
	checkpointInterval = time.Second
	retryInterval      = 2 * time.Second
	// maxHold is how long a commit waits for an urgent file that is on its way.
	maxHold = 150 * time.Millisecond
	// lookInterval is how soon an import's commit is noticed while files move, in
	// case it brings an urgent one.
	lookInterval = 25 * time.Millisecond
)

// A commitClock decides when the store commits.
type commitClock struct {
	running  bool
	began    time.Duration // the last one
	last     time.Duration // when it ended
	interval time.Duration // the shortest that has been requested since it began
	failed   bool
	look     time.Duration // when to see what others have committed
	// An urgent file that just missed a commit would wait for two.
	holdUntil time.Duration
	held      bool     // since the last commit began
	hurried   bool     // that commit was for an urgent file
	urgent    bool     // the next is
	waiting   []*fetch // complete, and not installed yet
}

func (c *commitClock) init() {
	c.began, c.last, c.interval, c.look = -checkpointInterval, -checkpointInterval, timing.Never, timing.Never
}

func (c *commitClock) request(interval time.Duration) { c.interval = min(c.interval, interval) }

// expect holds back the next commit, once, for a file that has overtaken others. A
// catalogue counts, as it may name an urgent file.
func (c *commitClock) expect(now time.Duration) {
	if !c.held {
		c.held, c.holdUntil = true, now+maxHold
	}
}

func (c *commitClock) complete(f *fetch, last bool) {
	c.waiting = append(c.waiting, f)
	if f.cert.IsCatalogue() && f.preview == nil {
		c.holdUntil = 0 // its names are read only once it is in place
	}
	c.hasten(f.cert, last)
}

// hasten asks for a file to be installed: at once if it is a catalogue, which
// other files wait for, the last that its peer had to give, or the first of some
// urgent ones.
func (c *commitClock) hasten(cert *certs.Certificate, last bool) {
	urgent := cert.Priority > 0 && !cert.IsCatalogue()
	if urgent {
		c.urgent, c.holdUntil = true, 0
	}
	switch {
	case last || cert.IsCatalogue() || urgent && !c.hurried:
		c.request(0)
	case urgent:
		c.request(urgentInterval)
	default:
		c.request(batchInterval)
	}
}

func (c *commitClock) deadline() time.Duration { return min(c.look, c.due()) }

func (c *commitClock) due() time.Duration {
	switch {
	case c.running || c.interval == timing.Never:
		return timing.Never
	case c.failed:
		return c.last + retryInterval
	case c.interval == checkpointInterval:
		// From start to start, or a slow card's time would count twice in what a cut loses.
		return max(c.began+checkpointInterval, c.last+batchInterval, c.holdUntil)
	}
	return max(c.last+c.interval, c.holdUntil)
}

func (n *Node) commitIfDue(now time.Duration) {
	c := &n.commits
	if now >= c.look {
		n.refresh(now)
		c.look = now + lookInterval
	}
	n.writer.shut = n.cfg.Store.Unwritable() != nil
	if n.writer.shut && !c.running {
		c.request(0) // a commit finds out whether that is still so
	}
	if c.due() > now {
		return
	}
	waiting := c.waiting
	c.running, c.began, c.interval, c.waiting = true, now, timing.Never, nil
	c.held, c.hurried, c.urgent = false, c.urgent, false
	var outcomes []filestore.Outcome
	var more bool
	var err error
	n.cfg.Worker.Do(LaneCommit, func() { outcomes, more, err = n.cfg.Store.CommitBriefly() }, func(now time.Duration) {
		if more {
			c.request(0)
		}
		err = cmp.Or(err, n.cfg.Store.Unwritable())
		if c.failed && err == nil {
			delete(n.health, concern{code: warnStore})
		}
		c.running, c.last, c.failed = false, now, err != nil
		n.noteCommit(outcomes, err)
		n.refresh(now)
		for _, f := range waiting {
			n.advance(f)
		}
	})
}

func (n *Node) noteCommit(outcomes []filestore.Outcome, err error) {
	if err != nil {
		n.storeFailed(err)
		return
	}
	for _, o := range outcomes {
		c := o.Certificate
		if o.Err != nil {
			n.storeFailed(o.Err)
			continue
		}
		if c.IsCatalogue() {
			continue
		}
		n.counters.FilesInstalled++
		delete(n.health, concern{code: warnStore})
	}
}
