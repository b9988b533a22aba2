package download

import (
	"cmp"
	"context"
	"errors"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/node/monitor"
	"broadside/internal/node/workqueue"
)

// A committer holds the complete files that wait for a commit.
type committer struct {
	pacer   fetch.CommitPacer
	waiting []*transfer
}

func (c *committer) add(t *transfer) {
	c.waiting = append(c.waiting, t)
	if t.cert.IsCatalogue() && t.catalogueCopy == nil {
		c.pacer.EndDelay() // The names in it can be read only once it is in place.
	}
	c.pacer.RequestInstall(t.cert, !t.sender.Downloading())
}

// CommitDeadline returns when CommitIfDue has something to do.
func (d *Downloader) CommitDeadline() time.Duration { return d.commits.pacer.Due() }

// CommitIfDue has the worker commit the store, if it is time for that.
func (d *Downloader) CommitIfDue(now time.Duration) {
	store, c := d.cfg.Store, &d.commits
	d.writer.paused = store.Unwritable() != nil
	if d.writer.paused && !c.pacer.Running() {
		c.pacer.Request(fetch.AtOnce) // A commit finds out whether the store can be written again.
	}
	if c.pacer.Due() > now {
		return
	}
	waiting := c.waiting
	c.waiting = nil
	c.pacer.Begin(now)
	var outcomes []filestore.Outcome
	var more bool
	var err error
	d.cfg.Worker.Do(workqueue.Commit, func() { outcomes, more, err = store.CommitBriefly() }, func(now time.Duration) {
		if more {
			c.pacer.Request(fetch.AtOnce)
		}
		d.commitEnded(now, outcomes, cmp.Or(err, store.Unwritable()))
		for _, t := range waiting {
			d.finishIfIdle(t)
		}
	})
}

func (d *Downloader) commitEnded(now time.Duration, outcomes []filestore.Outcome, err error) {
	m, pacer := d.cfg.Monitor, &d.commits.pacer
	if err != nil {
		m.StoreFailed(err)
	} else {
		if pacer.Failed() {
			m.Clear(monitor.StoreWriteFailed, "")
		}
		for _, o := range outcomes {
			d.noteOutcome(o)
		}
	}
	pacer.End(now, err)
	d.cfg.Inventory.Refresh(now)
}

func (d *Downloader) noteOutcome(o filestore.Outcome) {
	switch {
	case o.Err != nil:
		d.cfg.Monitor.StoreFailed(o.Err)
	case !o.Certificate.IsCatalogue():
		d.totals.Installed++
		d.cfg.Monitor.Clear(monitor.StoreWriteFailed, "")
	}
}

// A decoder is the state of workqueue.Decode, where the store turns one encoding at a time into a file.
type decoder struct {
	running bool
	retryAt time.Duration // after a failure
}

func (d *Downloader) decodeIfDue(now time.Duration) {
	if now >= d.decoder.retryAt {
		d.decode()
	}
}

func (d *Downloader) decode() {
	if d.decoder.running || !d.cfg.Store.Undecoded() {
		return
	}
	d.decoder.running = true
	var result filestore.Decoded
	var err error
	d.cfg.Worker.Do(workqueue.Decode, func() { result, err = d.cfg.Store.Decode(d.cfg.Context) }, func(now time.Duration) {
		d.decoder.running = false
		d.decodeEnded(now, result, err)
		d.decodeIfDue(now)
	})
}

func (d *Downloader) decodeEnded(now time.Duration, result filestore.Decoded, err error) {
	switch c := result.Certificate; {
	case errors.Is(err, filestore.ErrUndecodable):
		d.cfg.Monitor.CountDrop(monitor.Undecodable)
		d.cfg.Monitor.Log.Warn("a file will be fetched in another form", "error", err)
		d.cfg.Inventory.Refresh(now)
		d.cfg.Inventory.Search(now, []certs.FileID{c.FileID()})
	case err != nil:
		d.decoder.retryAt = now + fetch.RetryInterval
		if !errors.Is(err, filestore.ErrNoRoom) && !errors.Is(err, context.Canceled) {
			d.cfg.Monitor.StoreFailed(err)
		}
	case c != nil:
		d.totals.Saved += c.Size - min(c.Size, c.BlobOf(result.Form).Size)
		d.commits.pacer.RequestInstall(c, !d.InProgress())
	}
}
