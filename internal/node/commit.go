package node

import (
	"errors"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/ask"
)

// Each commit costs the card a few flushes, so they are kept this far apart.
const (
	// batchInterval is for complete files while more are arriving.
	batchInterval  = 200 * time.Millisecond
	urgentInterval = 50 * time.Millisecond
	// checkpointInterval is for progress, and bounds what a power cut loses.
	checkpointInterval = time.Second
	retryInterval      = 2 * time.Second
)

// A commitClock decides when the store commits.
type commitClock struct {
	running  bool
	last     time.Duration // when the last one ended
	interval time.Duration // the shortest that has been requested since it began
	failed   bool
	waiting  []*fetch // complete, and not installed yet
}

func (c *commitClock) init() { c.last, c.interval = -checkpointInterval, ask.Never }

func (c *commitClock) request(interval time.Duration) { c.interval = min(c.interval, interval) }

func (c *commitClock) complete(f *fetch, last bool) {
	c.waiting = append(c.waiting, f)
	c.hasten(f.cert, last)
}

// hasten asks for a file to be installed: at once if it is a catalogue, which
// other files wait for, or the last that its peer had to give.
func (c *commitClock) hasten(cert *certs.Certificate, last bool) {
	switch {
	case last || cert.IsCatalogue():
		c.request(0)
	case cert.Priority > 0:
		c.request(urgentInterval)
	default:
		c.request(batchInterval)
	}
}

func (c *commitClock) deadline() time.Duration {
	switch {
	case c.running || c.interval == ask.Never:
		return ask.Never
	case c.failed:
		return c.last + retryInterval
	}
	return c.last + c.interval
}

func (n *Node) commitIfDue(now time.Duration) {
	c := &n.commits
	if c.deadline() > now {
		return
	}
	waiting := c.waiting
	c.running, c.interval, c.waiting = true, ask.Never, nil
	var outcomes []filestore.Outcome
	var err error
	n.cfg.Worker.Do(LaneCommit, func() { outcomes, err = n.cfg.Store.Commit() }, func(now time.Duration) {
		c.running, c.last, c.failed = false, now, err != nil
		n.report(outcomes, err)
		n.refresh(now)
		for _, f := range waiting {
			n.settle(f)
		}
	})
}

func (n *Node) report(outcomes []filestore.Outcome, err error) {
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

// storeFailed raises a warning, unless the version was merely overtaken.
func (n *Node) storeFailed(err error) {
	for _, overtaken := range []error{filestore.ErrOlder, filestore.ErrHeld, filestore.ErrRemoved, certs.ErrRetired, certs.ErrUntrusted} {
		if errors.Is(err, overtaken) {
			return
		}
	}
	n.warn(warnStore, "", "cannot write to the store: "+err.Error(),
		"Check that the disk has free space and is writable. Transfers resume by themselves.")
}
