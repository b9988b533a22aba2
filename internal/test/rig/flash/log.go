package flash

import (
	"math/rand/v2"
	"slices"
)

// A Log is what a card held at first, and each request that it has had since.
type Log struct {
	first    Image
	requests []request
}

// A request is a write, or a flush if its data is nil.
type request struct {
	offset int64
	data   []byte
}

func (r request) isFlush() bool { return r.data == nil }

// pieces splits a write at page boundaries.
func (r request) pieces() (all []request) {
	for len(r.data) > 0 {
		n := min(int64(len(r.data)), pageSize-r.offset%pageSize)
		all, r = append(all, request{r.offset, r.data[:n]}), request{r.offset + n, r.data[n:]}
	}
	return all
}

// Len returns the number of requests.
func (l Log) Len() int { return len(l.requests) }

// Cut returns what the card may hold if the power fails after n requests. Everything before
// the last flush is there. The seed decides whether none, all or some of the later pages are
// written. If only some are, they are written in random order, and one of them is cut short
// at a sector boundary.
func (l Log) Cut(n int, seed uint64) Image {
	image := l.first.clone()
	var cached []request
	writeCached := func() {
		for _, piece := range cached {
			image.write(piece.offset, piece.data)
		}
		cached = cached[:0]
	}
	for _, r := range l.requests[:n] {
		cached = append(cached, r.pieces()...)
		if r.isFlush() {
			writeCached()
		}
	}
	cached = survivors(cached, rand.New(rand.NewPCG(seed, uint64(n))))
	writeCached()
	return image
}

func survivors(cached []request, random *rand.Rand) []request {
	fraction := []float64{0, 0.3, 0.6, 0.9, 1}[random.IntN(5)]
	if fraction == 1 {
		return cached
	}
	cached = slices.DeleteFunc(cached, func(request) bool { return random.Float64() >= fraction })
	random.Shuffle(len(cached), func(i, j int) { cached[i], cached[j] = cached[j], cached[i] })
	// A torn superblock needs e2fsck, which is not what is under test.
	if len(cached) > 0 && cached[0].offset >= pageSize {
		torn := &cached[0]
		torn.data = torn.data[:sectorSize*random.IntN(len(torn.data)/sectorSize)]
	}
	return cached
}
