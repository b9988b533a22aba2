package download

import (
	"container/heap"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"broadside/certs"
	"broadside/discovery"
)

const (
	// One block in promoteEvery from a peer goes to the promoted file.
	promoteEvery = 32
	// maxPartials is how many partly received files are remembered as candidates.
	maxPartials = 64
	// After a random pick there is a pause of pickPause for each file that took part, so that picking
	// takes the same fraction of the processor however many files wait.
	pickPause = 10 * time.Microsecond
)

// A starvationGuard keeps a peer's large files, and those of low priority, from waiting for
// ever behind others. It promotes one waiting file, which then gets a small fraction of the
// blocks until it is whole or the contact ends.
//
// Nothing has to be remembered between contacts, because what has arrived is in the store. The
// file is picked at random, so that each has its turn. Half of the time it is taken from those
// that have begun to arrive instead, so that the blocks add up to whole files.
type starvationGuard struct {
	// randomSeed is from the hash of the peer's files, so all its neighbours pick the same file and one
	// broadcast can serve them. It changes whenever the peer gets a new file, which is the only
	// time that a waiting file can be overtaken again.
	randomSeed uint64
	file       certs.FileID // the promoted file
	transfer   *transfer    // of that file, once it has started
	others     int          // the blocks of other files since its last
	partials   []offer      // in the order of compareRemaining
	nextPickAt time.Duration
}

func (g *starvationGuard) seedFrom(theirs discovery.Summary) {
	g.randomSeed = binary.BigEndian.Uint64(theirs.Hash[:])
}

// notePartial keeps the offers of the partly received files that lack least.
func (g *starvationGuard) notePartial(o offer) {
	if i, found := slices.BinarySearchFunc(g.partials, o, compareRemaining); !found {
		g.partials = slices.Insert(g.partials, i, o)
		g.partials = g.partials[:min(len(g.partials), maxPartials)]
	}
}

func (g *starvationGuard) noteStarted(t *transfer) {
	if t.id == g.file {
		g.transfer = t
	}
}

// noteBlock counts a data block of t, and lets the promoted file have its turn.
func (g *starvationGuard) noteBlock(t *transfer) {
	if g.transfer == nil || g.transfer == t || g.transfer.download == nil {
		return
	}
	g.others++
	if g.others == promoteEvery-1 {
		g.others = 0
		g.transfer.download.Promote()
	}
}

// reviewStarvation promotes another file, if the promoted one no longer needs that.
func (p *Peer) reviewStarvation(now time.Duration) {
	g := &p.starvation
	if !p.Downloading() || !p.mayRequest(now) || now < g.nextPickAt {
		return
	}
	first := slices.MinFunc(p.transfers, func(a, b *transfer) int { return a.rank().Compare(b.rank()) })
	stillWaits := g.transfer != nil && g.transfer.download != nil && g.transfer != first
	if stillWaits || slices.ContainsFunc(p.offers.requested, func(o offer) bool { return o.File == g.file }) {
		return
	}
	g.file, g.transfer = certs.FileID{}, nil
	if g.randomSeed%2 == 0 {
		for _, o := range g.partials {
			if o.File == first.id {
				continue
			}
			promoted := p.promote(o.File)
			if promoted {
				return
			}
		}
	}
	g.nextPickAt = now + time.Duration(len(p.offers.queue))*pickPause
	if id, ok := p.pickRandomWaitingFile(first); ok {
		p.promote(id)
	}
}

// pickRandomWaitingFile picks one of the files that wait behind first.
func (p *Peer) pickRandomWaitingFile(first *transfer) (winner certs.FileID, ok bool) {
	var highest uint64
	consider := func(id certs.FileID) {
		if number := rand.NewPCG(p.starvation.randomSeed, binary.BigEndian.Uint64(id[:])).Uint64(); number > highest && id != first.id {
			winner, highest = id, number
		}
	}
	for _, t := range p.transfers {
		consider(t.id)
	}
	for _, o := range p.offers.queue {
		consider(o.File)
	}
	return winner, highest > 0
}

// promote makes a file the promoted one if it is waiting for this peer, and reports whether it was.
func (p *Peer) promote(id certs.FileID) bool {
	if t := p.downloader.transfers[id]; t != nil && t.sender == p && t.download != nil {
		p.starvation.file, p.starvation.transfer = id, t
		return true
	}
	i := slices.IndexFunc(p.offers.queue, func(o offer) bool { return o.File == id })
	if i < 0 {
		return false
	}
	requested := p.dispatchOffer(heap.Remove(&p.offers.queue, i).(offer))
	if requested {
		p.starvation.file = id
	}
	return requested
}
