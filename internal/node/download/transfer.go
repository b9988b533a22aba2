package download

import (
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/priority"
)

const (
	// maxCatalogueCopy is the largest catalogue that is read straight off the air.
	maxCatalogueCopy = 1 << 20
	// maxLocalCopy is the largest file that is copied from another with the same content. A
	// larger one would hold up the writing of what comes over the radio.
	maxLocalCopy = 256 << 10
)

// A transfer is one version of a file, from its verified certificate until it is installed or
// given up. A file has at most one.
type transfer struct {
	id       certs.FileID
	cert     *certs.Certificate
	stamp    certs.Stamp
	form     certs.Form
	blob     certs.Blob // of that form
	key      bulk.Key   // of that blob
	incoming *filestore.Incoming

	sender   *Peer
	offer    offer // the sender's
	began    time.Duration
	download *bulk.Download // nil once no more blocks will come
	// senderExhausted is set when the sender has given every block that was ordered.
	senderExhausted bool

	hasData        bool       // a data block has come
	earlyTreeNodes []treeNode // the tree nodes that came before it
	writes         int        // the runs of blocks that are not on disk yet
	inIndex        bool       // a commit has been requested that records the partial file
	advertised     bool       // the neighbours can see that the file has begun to arrive
	catalogueCopy  []byte
}

// rank gives the order in which blocks come. The transfer must have a download.
func (t *transfer) rank() priority.Rank {
	return priority.Rank{Priority: t.cert.Priority, Remaining: uint64(t.download.Missing())}
}

// Prepare has the store begin the cheapest form that the peer has of a version. It waits for
// the disk, so it is for the worker, and touches no state of the Downloader. The function that
// it returns starts the transfer, and must be called in the node.
func (p *Peer) Prepare(o discovery.Record, c *certs.Signed, holdings []fetch.Holding) (start func(now time.Duration), _ error) {
	incoming, holding, err := fetch.BeginCheapest(p.downloader.cfg.Store, c, holdings)
	if err != nil {
		return nil, err
	}
	blob := incoming.Blob()
	t := &transfer{
		id: o.File, cert: &c.Certificate, stamp: c.Stamp(), form: holding.Form, blob: blob, key: bulk.KeyOf(blob), incoming: incoming,
		sender: p, offer: o,
	}
	return func(now time.Duration) { p.start(now, t, holding) }, nil
}

func (p *Peer) start(now time.Duration, t *transfer, holding fetch.Holding) {
	d := p.downloader
	if p.gone || p.deps.Admission.Banned(now) || d.transfers[t.id] != nil || d.takeovers.reservedForOther(t.id, p) {
		t.incoming.Close()
		p.deferOffer(t.offer)
		return
	}
	t.began = now
	d.transfers[t.id] = t
	p.starvation.noteStarted(t)
	d.cfg.Started(now)

	download := bulk.NewDownload(t.blob, holding.MarkAbsent(t.incoming.Have(), certs.NewLayout(t.blob.Size)), t.cert.Priority)
	if download.Missing() == 0 || t.incoming.Complete() {
		d.finishIfIdle(t)
		return
	}
	if original := d.localCopyOf(t); original != nil {
		d.copyLocally(t, original)
		return
	}
	if !p.Downloading() {
		p.speed.restart(now, p.received)
	}
	t.download = download
	t.catalogueCopy = newCatalogueCopy(t.cert, download.Missing())
	p.transfers = append(p.transfers, t)
	p.receiverUsed = true
	p.receiver.Add(now, download)
}

// newCatalogueCopy returns room for a catalogue that is about to arrive from its start, and
// nil for anything else. With a copy in memory, new files need not wait for the catalogue's
// commit, which on an SD card can take longer than all the rest of discovery.
func newCatalogueCopy(c *certs.Certificate, missingBlocks int) []byte {
	if !c.IsCatalogue() || c.Size > maxCatalogueCopy || uint64(missingBlocks)*certs.BlockSize < c.Size {
		return nil
	}
	return make([]byte, c.Size)
}

// stop takes no more blocks for a transfer.
func (d *Downloader) stop(t *transfer) {
	if t.download != nil {
		t.sender.receiver.Remove(t.download)
	}
	d.downloadEnded(t)
}

// downloadEnded is called when a transfer's download has left its receiver, complete or not.
func (d *Downloader) downloadEnded(t *transfer) {
	if p := t.sender; t.download != nil {
		p.transfers = slices.DeleteFunc(p.transfers, func(other *transfer) bool { return other == t })
		p.offers.due = true
		t.download = nil
	}
	d.writer.flush()
	d.finishIfIdle(t)
}

// finishIfIdle takes the next step with a transfer, once it has no more blocks to receive or
// write. A complete file waits for a commit. Anything else is over: an encoding is left to
// be decoded, and a partial file to be finished by another transfer.
func (d *Downloader) finishIfIdle(t *transfer) {
	if t.download != nil || t.writes > 0 || d.transfers[t.id] != t {
		return
	}
	done, err := t.incoming.Result()
	complete := !done && t.incoming.Complete()
	if complete && t.form == certs.Plain {
		d.commits.add(t)
		return
	}
	if (complete || done && err == nil) && !t.cert.IsCatalogue() {
		t.sender.files++
	}
	t.incoming.Close()
	delete(d.transfers, t.id)
	for _, p := range d.peers {
		if p.offers.hasDeferred(t.id) {
			p.requeueDeferred()
		}
	}
	if complete {
		d.decode()
	} else if t.senderExhausted && !done && !t.sender.gone {
		t.sender.askForMore(t.offer)
	}
}

// askForMore finds out whether a peer that had only a part of a file has more by now, unless
// another peer offers all of it.
func (p *Peer) askForMore(o offer) {
	if slices.ContainsFunc(p.downloader.peers, func(other *Peer) bool { return hasWhole(other.offers.queue, o.File) }) {
		p.deferBehindOthers(o)
	} else {
		p.Offer(o)
	}
}

// localCopyOf returns the certificate of a small file in the store that has the transfer's
// content, or nil. The sea tiles of a map are like that. On the air, files with the same
// content would have to go one after another.
func (d *Downloader) localCopyOf(t *transfer) *certs.Certificate {
	if t.blob.Size > maxLocalCopy {
		return nil
	}
	return d.cfg.LocalFiles.ReadableBlob(t.key)
}

// copyLocally has the worker fill a transfer from such a file.
func (d *Downloader) copyLocally(t *transfer, original *certs.Certificate) {
	var readErr, writeErr error
	t.writes++
	d.cfg.Worker.Do(workqueue.Write, func() {
		layout := certs.NewLayout(original.Size)
		blocks := layout.Blocks()
		var content []byte
		if content, readErr = d.cfg.Store.Read(original, nil, 0, blocks); readErr == nil {
			writeErr = t.incoming.Write(0, blocks, content)
		}
	}, func(now time.Duration) {
		t.writes--
		if readErr != nil {
			d.cfg.LocalFiles.ReadFailed(now, t.key, readErr)
		} else if writeErr != nil {
			d.cfg.Monitor.StoreFailed(writeErr)
		}
		d.finishIfIdle(t)
	})
}

// written is called for each run of blocks that the writer has finished with.
func (d *Downloader) written(t *transfer, err error) {
	if err != nil {
		d.cfg.Monitor.StoreFailed(err)
		d.stop(t)
		return
	}
	if !t.inIndex && t.blob.Size > batchBlocks*certs.BlockSize {
		// Once the index knows of the file, a restart can salvage whatever else was written.
		t.inIndex = true
		d.commits.pacer.Request(fetch.BatchInterval)
	}
	d.finishIfIdle(t)
}
