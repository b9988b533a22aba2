package fetch

import (
	"time"

	"broadside/certs"
	"broadside/internal/proto/timing"
)

// Each commit costs an SD card a few flushes, so commits are kept apart. These are
// the intervals that can be asked of a CommitPacer.
const (
	// AtOnce starts a commit as soon as the last one has ended.
	AtOnce time.Duration = 0
	// urgentInterval is for urgent files that follow each other.
	urgentInterval = 50 * time.Millisecond
	// BatchInterval is for complete files while more are arriving.
	BatchInterval = 200 * time.Millisecond
	// CheckpointInterval is for progress, and bounds what a power cut loses.
	CheckpointInterval = time.Second
)

const (
	// RetryInterval is the pause after the store has failed.
	RetryInterval = 2 * time.Second
	// maxDelay is how long a commit waits for an urgent file that is on its way.
	maxDelay = 150 * time.Millisecond
)

// A CommitPacer decides when a store commits. Its owner tells it what is waiting,
// commits when Due says so, and calls Begin and End around each commit.
type CommitPacer struct {
	running      bool
	began, ended time.Duration // of the last commit
	failed       bool          // the last commit failed
	interval     time.Duration // the shortest that has been requested since it began

	// An urgent file that just missed a commit would have to wait for two, so the
	// next commit can be held back for it, once.
	delayUntil time.Duration
	delayed    bool

	lastWasUrgent, nextIsUrgent bool
}

// NewCommitPacer returns a pacer that behaves as if a commit had taken place at last.
func NewCommitPacer(last time.Duration) CommitPacer {
	return CommitPacer{began: last, ended: last, interval: timing.Never}
}

// Request asks for a commit no later than interval after the last one.
func (p *CommitPacer) Request(interval time.Duration) { p.interval = min(p.interval, interval) }

// RequestInstall asks for the commit that installs a complete file. That is due at
// once for a catalogue, which other files wait for, for the last file that a source
// had to give, and for the first of several urgent files.
func (p *CommitPacer) RequestInstall(c *certs.Certificate, isLast bool) {
	urgent := c.Priority > 0 && !c.IsCatalogue()
	if urgent {
		p.nextIsUrgent = true
		p.EndDelay()
	}
	switch {
	case isLast || c.IsCatalogue() || urgent && !p.lastWasUrgent:
		p.Request(AtOnce)
	case urgent:
		p.Request(urgentInterval)
	default:
		p.Request(BatchInterval)
	}
}

// Delay delays the next commit for a file that has overtaken others and is about to
// arrive. Each commit is delayed at most once.
func (p *CommitPacer) Delay(now time.Duration) {
	if !p.delayed {
		p.delayed, p.delayUntil = true, now+maxDelay
	}
}

// EndDelay lets a commit that was delayed go ahead.
func (p *CommitPacer) EndDelay() { p.delayUntil = 0 }

// Due returns when the next commit should begin.
func (p *CommitPacer) Due() time.Duration {
	switch {
	case p.running || p.interval == timing.Never:
		return timing.Never
	case p.failed:
		return p.ended + RetryInterval
	case p.interval == CheckpointInterval:
		// This counts from the start of the last commit. Otherwise a slow card's time
		// would count twice in what a power cut loses.
		return max(p.began+CheckpointInterval, p.ended+BatchInterval, p.delayUntil)
	}
	return max(p.ended+p.interval, p.delayUntil)
}

// Begin notes that a commit starts. It meets all the requests so far.
func (p *CommitPacer) Begin(now time.Duration) {
	p.running, p.began, p.interval = true, now, timing.Never
	p.delayed, p.lastWasUrgent, p.nextIsUrgent = false, p.nextIsUrgent, false
}

// End notes the result of the commit.
func (p *CommitPacer) End(now time.Duration, err error) {
	p.running, p.ended, p.failed = false, now, err != nil
}

// Running reports whether a commit has begun and not ended.
func (p *CommitPacer) Running() bool { return p.running }

// Failed reports whether the last commit that ended has failed.
func (p *CommitPacer) Failed() bool { return p.failed }
