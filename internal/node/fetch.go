package node

import (
	"errors"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/filestore"
)

// A peer that delivers under 35 kB/s loses the files that another offers too.
const (
	paceWindow = 500 * time.Millisecond
	paceBytes  = 8 * certs.BlockSize
)

// A fetch is one version from its verified certificate until it is installed or
// given up. A file has at most one.
type fetch struct {
	id       certs.FileID
	cert     *certs.Certificate
	stamp    certs.Stamp
	incoming *filestore.Incoming
	giver    *peer
	download *bulk.Download // nil once no more blocks will come
	writes   int            // runs that are not on disk yet
	written  bool
}

// pace measures what a peer has delivered lately.
type pace struct {
	since    time.Duration
	received uint64 // peer.received at that time
}

func (p *peer) startFetch(now time.Duration, a arrival) {
	n := p.node
	if p.gone || now < p.shunnedUntil || n.fetches[a.File] != nil {
		a.incoming.Close()
		p.park(a.offer)
		return
	}
	f := &fetch{id: a.File, cert: &a.cert.Certificate, stamp: a.cert.Stamp(), incoming: a.incoming, giver: p}
	n.fetches[f.id] = f
	d := bulk.NewDownload(f.cert.Blob(), f.incoming.Have(), f.cert.Priority)
	if d.Missing() == 0 || f.incoming.Complete() {
		n.settle(f)
		return
	}
	if len(p.fetches) == 0 {
		p.pace = pace{now, p.received}
	}
	f.download, p.fetches = d, append(p.fetches, f)
	p.receiver.Add(now, d)
}

// release ends a fetch's download, complete or not.
func (n *Node) release(f *fetch) {
	if p := f.giver; f.download != nil {
		p.receiver.Remove(f.download)
		p.fetches = slices.DeleteFunc(p.fetches, func(other *fetch) bool { return other == f })
		f.download, p.offersDue = nil, true
	}
	n.flushWrites(true)
	n.settle(f)
}

// settle moves on a fetch that has no more blocks to receive or write: to a
// commit if it is complete, and out of the way if it is over.
func (n *Node) settle(f *fetch) {
	if f.download != nil || f.writes > 0 || n.fetches[f.id] != f {
		return
	}
	done, err := f.incoming.Result()
	if !done && f.incoming.Complete() {
		n.commits.complete(f, len(f.giver.fetches) == 0)
		return
	}
	if done && err == nil && !f.cert.IsCatalogue() {
		f.giver.files++
	}
	f.incoming.Close()
	delete(n.fetches, f.id)
	for _, p := range n.peers {
		if slices.ContainsFunc(p.parked, func(o offer) bool { return o.File == f.id }) {
			p.unpark()
		}
	}
}

// reviewFetches ends the fetches that an import has overtaken, and takes from
// slow peers those that another peer could serve.
func (n *Node) reviewFetches(now time.Duration) {
	for _, p := range n.peers {
		slow := false
		if now-p.pace.since >= paceWindow {
			slow = p.received-p.pace.received < paceBytes && n.writer.room() > 0
			p.pace = pace{now, p.received}
		}
		for _, f := range slices.Clone(p.fetches) {
			if done, _ := f.incoming.Result(); done || slow && n.offeredByAnother(now, f) {
				n.release(f)
			}
		}
		p.unpark()
		p.offersDue = len(p.offers) > 0
	}
}

func (n *Node) offeredByAnother(now time.Duration, f *fetch) bool {
	return slices.ContainsFunc(n.peers, func(p *peer) bool {
		return p != f.giver && now-p.heardAt < paceWindow &&
			slices.ContainsFunc(p.parked, func(o offer) bool { return o.File == f.id })
	})
}

// A sink is a peer as its bulk.Receiver sees it.
type sink peer

func (s *sink) Room() int { return s.node.writer.room() / s.node.sources() }

func (s *sink) Block(d *bulk.Download, number uint32, block []byte, isData bool) bool {
	if !s.node.write(s.fetchOf(d), number, block) {
		return false
	}
	if isData {
		s.received += uint64(len(block))
		s.node.bytes.Received += uint64(len(block))
	}
	return true
}

func (s *sink) Ended(d *bulk.Download, err error) {
	s.node.release(s.fetchOf(d))
	if errors.Is(err, bulk.ErrStalled) {
		s.node.counters.Dropped["stalled_transfer"]++
	}
}

func (s *sink) fetchOf(d *bulk.Download) *fetch {
	return s.fetches[slices.IndexFunc(s.fetches, func(f *fetch) bool { return f.download == d })]
}
