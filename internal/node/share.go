package node

import (
	"container/heap"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"broadside/certs"
)

const (
	// One block in shareOfBlocks from a peer goes to a file that others keep waiting.
	shareOfBlocks = 32
	maxBegun      = 64
	// lotPause is between draws, for each file that took part, so that drawing takes
	// the same share of the processor however many wait.
	lotPause = 10 * time.Microsecond
)

// A share keeps a peer's large and unhurried files from starving. It stays with
// one file until that is whole or the contact ends.
//
// Nothing need be remembered between contacts, for what has arrived is in the
// store. The file is drawn by lot, so each has its turn; and every other time from
// among those that have begun to arrive, so the blocks add up to whole files.
type share struct {
	file   certs.FileID
	fetch  *fetch // of file, once it has begun
	earned int    // blocks of other files since its last
	begun  []offer
	drawAt time.Duration
}

// earn notes a data block of f.
func (s *share) earn(f *fetch) {
	if s.fetch == nil || s.fetch == f || s.fetch.download == nil {
		return
	}
	s.earned++
	if s.earned == shareOfBlocks-1 {
		s.earned = 0
		s.fetch.download.Promote()
	}
}

// noteBegun keeps the offers of partly received files that lack least.
func (s *share) noteBegun(o offer) {
	if i, found := slices.BinarySearchFunc(s.begun, o, compareRemainder); !found {
		s.begun = slices.Insert(s.begun, i, o)
		s.begun = s.begun[:min(len(s.begun), maxBegun)]
	}
}

// reviewShare gives the share to another file if its own needs it no longer.
func (p *peer) reviewShare(now time.Duration) {
	s := &p.share
	if len(p.fetches) == 0 || !p.trustSettled() || now < max(p.shunnedUntil, s.drawAt) {
		return
	}
	first := slices.MinFunc(p.fetches, compareFetches)
	if f := s.fetch; f != nil && f.download != nil && f != first ||
		slices.ContainsFunc(p.certificates.asked, func(o offer) bool { return o.File == s.file }) {
		return
	}
	// The peer's content hash is the seed. Its other neighbours then draw the same
	// file, which one broadcast can serve; and while it stays the same, nothing new
	// comes to keep any file waiting.
	seed := binary.BigEndian.Uint64(p.beacon.Hash[:])
	s.file, s.fetch = certs.FileID{}, nil
	if seed%2 == 0 && slices.ContainsFunc(s.begun, func(o offer) bool { return o.File != first.id && p.favour(o.File) }) {
		return
	}
	s.drawAt = now + time.Duration(len(p.offers))*lotPause
	if id, ok := p.drawLots(seed, first); ok {
		p.favour(id)
	}
}

// drawLots picks one of the files that wait behind first.
func (p *peer) drawLots(seed uint64, first *fetch) (winner certs.FileID, ok bool) {
	var best uint64
	draw := func(id certs.FileID) {
		if lot := rand.NewPCG(seed, binary.BigEndian.Uint64(id[:])).Uint64(); lot > best && id != first.id {
			winner, best = id, lot
		}
	}
	for _, f := range p.fetches {
		draw(f.id)
	}
	for _, o := range p.offers {
		draw(o.File)
	}
	return winner, best > 0
}

// favour gives a file the share, and reports whether it was waiting for this peer.
func (p *peer) favour(id certs.FileID) bool {
	if f := p.node.fetches[id]; f != nil && f.giver == p && f.download != nil {
		p.share.file, p.share.fetch = id, f
		return true
	}
	i := slices.IndexFunc(p.offers, func(o offer) bool { return o.File == id })
	if i < 0 || !p.takeOffer(heap.Remove(&p.offers, i).(offer)) {
		return false
	}
	p.share.file = id
	return true
}
