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

// A request is a write, or with no data a flush.
type request struct {
	offset int64
	data   []byte
}

func (r request) isFlush() bool { return r.data == nil }

// pieces splits a write at the ends of pages.
func (r request) pieces() (all []request) {
	for len(r.data) > 0 {
		n := min(int64(len(r.data)), pageSize-r.offset%pageSize)
		all, r = append(all, request{r.offset, r.data[:n]}), request{r.offset + n, r.data[n:]}
	}
	return all
}

// Len returns the number of requests.
func (l Log) Len() int { return len(l.requests) }

// Cut returns what the card may hold if the power goes after n requests. All that
// came before the last flush is there. Of the later pages, the seed chooses none, all
// or some; some land in any order, and one of them only up to a sector.
func (l Log) Cut(n int, seed uint64) Image {
	image := l.first.clone()
	var cached []request
	land := func() {
		for _, piece := range cached {
			image.write(piece.offset, piece.data)
		}
		cached = cached[:0]
	}
	for _, r := range l.requests[:n] {
		cached = append(cached, r.pieces()...)
		if r.isFlush() {
			land()
		}
	}
	cached = survivors(cached, rand.New(rand.NewPCG(seed, uint64(n))))
	land()
	return image
}

func survivors(cached []request, random *rand.Rand) []request {
	share := []float64{0, 0.3, 0.6, 0.9, 1}[random.IntN(5)]
	if share == 1 {
		return cached
	}
	cached = slices.DeleteFunc(cached, func(request) bool { return random.Float64() >= share })
	random.Shuffle(len(cached), func(i, j int) { cached[i], cached[j] = cached[j], cached[i] })
	// A torn superblock needs e2fsck, which is not what is under test.
	if len(cached) > 0 && cached[0].offset >= pageSize {
		torn := &cached[0]
		torn.data = torn.data[:sectorSize*random.IntN(len(torn.data)/sectorSize)]
	}
	return cached
}
