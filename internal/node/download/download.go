// Package download decides which form of which file to take from which peer. It orders the
// blocks, writes them to the store once they are verified, and has the store commit and
// decode. It sends no content, and leaves the checking of certificates to package certsync.
//
// A file goes through these steps:
//
//  1. Discovery finds that a peer offers it, and the offer waits in a queue (offers.go).
//  2. When its turn comes, the peer is asked for its certificate.
//  3. A good certificate starts a transfer (transfer.go).
//  4. Verified blocks (sink.go) are gathered into batches for the disk (writer.go).
//  5. A complete encoding is decoded, and a commit installs the file (install.go).
package download

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/node/workqueue"
)

// Config is what a Downloader needs.
type Config struct {
	// Context ends decoding, which could otherwise keep the Worker for minutes.
	Context    context.Context
	Store      *filestore.Store
	Trust      *certs.Trust
	Inventory  Inventory
	LocalFiles LocalFiles
	Worker     workqueue.Worker
	Random     *rand.Rand
	Monitor    *monitor.Monitor
	Flooded    func() bool
	// Started is called when a transfer starts.
	Started func(now time.Duration)
	// Secondary is set for a second node on a store. It skips the commit of progress every second,
	// and the decoding of encodings that are left over, because the primary node does those.
	Secondary bool
}

// Inventory is what this device holds and wants.
type Inventory interface {
	ShouldFetch(offer discovery.Record) bool
	// Summary counts the files that are held or wanted.
	Summary() discovery.Summary
	// Refresh is called when the store has changed.
	Refresh(now time.Duration)
	// Search is called for a file that has to be fetched again.
	Search(now time.Duration, ids []certs.FileID)
	// ReadCatalogue is given a catalogue as soon as it has arrived.
	ReadCatalogue(c *certs.Certificate, content []byte)
	// AdvertisePartial is called as a large file arrives, and reports whether it was advertised.
	AdvertisePartial(id certs.FileID, isFirst bool) bool
}

// LocalFiles finds content that the device has already, under any name.
type LocalFiles interface {
	ReadableBlob(key bulk.Key) *certs.Certificate
	ReadFailed(now time.Duration, key bulk.Key, err error)
}

// A Downloader fetches one node's files.
type Downloader struct {
	cfg       Config
	peers     []*Peer
	transfers map[certs.FileID]*transfer
	offers    int // in all the peers' queues

	takeovers takeovers
	writer    writer
	commits   committer
	decoder   decoder
	totals    Totals
}

// Totals count what has arrived from all peers.
type Totals struct {
	// Received is the bytes of verified data.
	Received uint64
	// Saved is how much less than their size files took as patches or compressed.
	Saved     uint64
	Installed uint64 // files, without catalogues
	Discarded bulk.Counts
}

// New returns a Downloader with no peers.
func New(cfg Config) *Downloader {
	d := &Downloader{cfg: cfg, transfers: map[certs.FileID]*transfer{}}
	d.takeovers.reserved = map[certs.FileID]reservation{}
	d.writer = writer{worker: cfg.Worker, written: d.written}
	d.commits.pacer = fetch.NewCommitPacer(-fetch.CheckpointInterval)
	return d
}

// Totals returns the counts since New.
func (d *Downloader) Totals() Totals { return d.totals }

// InProgress reports whether any file is being fetched or waits to be installed.
func (d *Downloader) InProgress() bool { return len(d.transfers) > 0 }

// Tick does the work that needs no precise time.
func (d *Downloader) Tick(now time.Duration) {
	d.takeovers.expire(now)
	for _, p := range d.peers {
		p.tick(now)
	}
	d.writer.flush()
	if !d.InProgress() {
		d.writer.releaseBuffers()
	}
	if d.cfg.Secondary {
		return
	}
	d.decodeIfDue(now)
	if d.cfg.Store.Pending() {
		d.commits.pacer.Request(fetch.CheckpointInterval)
	}
}

// StopRetired stops the transfers under keys that have just been revoked or replaced, and has
// the new provider records committed. What has arrived is kept, as a new key may certify it.
func (d *Downloader) StopRetired() {
	d.stopIf(func(c *certs.Certificate) bool { return d.cfg.Trust.CheckKey(c) != nil })
	if d.cfg.Store.Pending() {
		d.commits.pacer.Request(fetch.BatchInterval)
	}
}

// StopUnsubscribed stops the transfers of files that do not match the subscriptions.
func (d *Downloader) StopUnsubscribed(subscribe pattern.List) {
	d.stopIf(func(c *certs.Certificate) bool { return !subscribe.Match(c.Provider, c.Name) })
}

func (d *Downloader) stopIf(matches func(*certs.Certificate) bool) {
	for _, p := range d.peers {
		for _, t := range slices.Clone(p.transfers) {
			if matches(t.cert) {
				d.stop(t)
			}
		}
	}
}

func (d *Downloader) countPeers(matches func(*Peer) bool) (count int) {
	for _, p := range d.peers {
		if matches(p) {
			count++
		}
	}
	return count
}
