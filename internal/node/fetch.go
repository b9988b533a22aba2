package node

import (
	"cmp"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/proto/timing"
)

// A fetch is one version from its verified certificate until it is installed or
// given up. A file has at most one.
type fetch struct {
	id       certs.FileID
	cert     *certs.Certificate
	stamp    certs.Stamp
	form     certs.Form
	blob     certs.Blob // the form's
	key      bulk.Key
	incoming *filestore.Incoming
	giver    *peer
	began    time.Duration
	offer    offer          // the giver's
	download *bulk.Download // nil once no more blocks will come
	writes   int            // runs that are not on disk yet
	written  bool
	fed      bool       // a data block has come
	nodes    []treeNode // that came before it
	shown    bool       // the neighbours can see that it has begun
	// more is set when a giver with only a part has given all that it had.
	more    bool
	preview []byte // a copy of a catalogue
}

// compareFetches gives the order in which blocks come.
func compareFetches(a, b *fetch) int {
	return cmp.Or(cmp.Compare(b.cert.Priority, a.cert.Priority), cmp.Compare(a.download.Missing(), b.download.Missing()))
}

func (p *peer) startFetch(now time.Duration, a arrival) {
	n := p.node
	if p.gone || now < p.shunnedUntil || n.fetches[a.File] != nil || p.barred(a.File) {
		a.incoming.Close()
		p.park(a.offer)
		return
	}
	blob := a.incoming.Blob()
	f := &fetch{
		id: a.File, cert: &a.cert.Certificate, stamp: a.cert.Stamp(), form: a.stock.form, blob: blob, key: bulk.KeyOf(blob),
		incoming: a.incoming, giver: p, offer: a.offer, began: now,
	}
	n.fetches[f.id] = f
	if f.id == p.share.file {
		p.share.fetch = f
	}
	n.beacons.stay.fetchUntil = now + lullTime
	d := bulk.NewDownload(blob, a.stock.exclude(f.incoming.Have(), certs.NewLayout(blob.Size)), f.cert.Priority)
	if d.Missing() == 0 || f.incoming.Complete() || n.copyLocally(f) {
		n.advance(f)
		return
	}
	if len(p.fetches) == 0 {
		p.pace.since, p.pace.received = now, p.received
	}
	f.download, f.preview, p.fetches = d, previewBuffer(f.cert, d.Missing()), append(p.fetches, f)
	p.receiver.Add(now, d)
}

// release takes no more blocks for a fetch.
func (n *Node) release(f *fetch) {
	if f.download != nil {
		f.giver.receiver.Remove(f.download)
	}
	n.endDownload(f)
}

// endDownload follows a download's leaving its receiver, complete or not.
func (n *Node) endDownload(f *fetch) {
	if p := f.giver; f.download != nil {
		p.fetches = slices.DeleteFunc(p.fetches, func(other *fetch) bool { return other == f })
		f.download, p.offersDue = nil, true
	}
	n.flushWrites(true)
	n.advance(f)
}

// advance moves on a fetch that has no more blocks to receive or write: to a
// commit if it is complete, and out of the way if it is over.
func (n *Node) advance(f *fetch) {
	if f.download != nil || f.writes > 0 || n.fetches[f.id] != f {
		return
	}
	done, err := f.incoming.Result()
	complete := !done && f.incoming.Complete()
	if complete && f.form == certs.Plain {
		n.commits.complete(f, len(f.giver.fetches) == 0)
		return
	}
	if (complete || done && err == nil) && !f.cert.IsCatalogue() {
		f.giver.files++
	}
	f.incoming.Close()
	delete(n.fetches, f.id)
	for _, p := range n.peers {
		if p.hasParked(f.id) {
			p.unpark()
		}
	}
	if complete {
		n.decode()
	} else if f.more && !done && !f.giver.gone {
		f.giver.askAgain(f.offer)
	}
}

// askAgain finds out whether a peer has more of a file by now, unless another has
// all of it.
func (p *peer) askAgain(o offer) {
	whole := func(other offer) bool { return other.File == o.File && !other.Partial }
	if slices.ContainsFunc(p.node.peers, func(other *peer) bool { return slices.ContainsFunc(other.offers, whole) }) {
		p.pace.yielding = true
		p.park(o)
	} else {
		p.offer(discovery.Record(o))
	}
}

// show lets the neighbours take what has arrived of a file that is still arriving.
// In a crowd they hear of it only when the transfer stops: they are likely to be in
// range of the giver too, and would fill the channel with rounds.
func (n *Node) show(f *fetch) {
	const crowd = 4
	if !f.written || len(n.peers) >= crowd {
		return
	}
	if !f.shown {
		f.shown = true
		n.shelve(f.id)
	}
	for _, p := range n.peers {
		if p != f.giver && p.follows == f.id {
			p.session.Search([]certs.FileID{f.id})
		}
	}
}

// reviewFetches ends the downloads that have become needless, or that another
// peer should do better.
func (n *Node) reviewFetches(now time.Duration) {
	if len(n.fetches) > 0 {
		n.beacons.stay.fetchUntil = now + lullTime
	}
	n.census(now)
	n.contests.expire(now)
	n.commits.look = timing.Never
	if n.countPeers(func(p *peer) bool { return p.busy(now) }) > 0 {
		n.commits.look = now + lookInterval
	}
	for _, p := range n.peers {
		measured := p.measurePace(now)
		for _, f := range slices.Clone(p.fetches) {
			switch done, _ := f.incoming.Result(); {
			case done, n.copyLocally(f):
				n.release(f)
			case measured && p.outpaced(now, f):
				p.defaulted(now)
				p.handOver(f)
			default:
				if measured {
					n.show(f)
				}
				p.contest(now, f)
			}
		}
		p.unpark()
		p.cancelRequests()
		p.reviewShare(now)
		p.offersDue = len(p.offers) > 0
	}
}

// copyLocally fills a small file from another that has the same content, as the
// sea tiles of a map do, and reports whether it could. On the air such twins
// would have to go one after another.
func (n *Node) copyLocally(f *fetch) bool {
	const maxSize = 256 << 10 // so as not to hold up the radio's writes
	twin := n.chunks.certificate(f.key)
	if twin == nil || f.blob.Size > maxSize {
		return false
	}
	var readErr, writeErr error
	f.writes++
	n.cfg.Worker.Do(laneWrite, func() {
		layout := certs.NewLayout(twin.Size)
		var packed []byte
		if packed, readErr = n.cfg.Store.Read(twin, nil, 0, layout.Blocks()); readErr == nil {
			writeErr = f.incoming.Write(0, layout.Blocks(), packed)
		}
	}, func(now time.Duration) {
		f.writes--
		if readErr != nil {
			n.readFailed(now, f.key, readErr)
		} else if writeErr != nil {
			n.storeFailed(writeErr)
		}
		n.advance(f)
	})
	return true
}
