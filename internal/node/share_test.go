package node

import (
	"slices"
	"testing"
	"time"

	"broadside/bulk"
	"broadside/certs"
)

func TestLotsAreDrawnLessOftenAmongMoreFiles(t *testing.T) {
	for waiting, want := range map[int]int{10_000: 20, 100_000: 2} {
		p := &peer{node: &Node{fetches: map[certs.FileID]*fetch{}}}
		for i := range byte(2) {
			f := &fetch{id: certs.FileID{i}, cert: &certs.Certificate{Priority: i}, giver: p}
			f.download = bulk.NewDownload(certs.Blob{Size: 1}, nil, i)
			p.fetches, p.node.fetches[f.id] = append(p.fetches, f), f
		}
		p.offers = slices.Repeat(offerQueue{{File: certs.FileID{1}}}, waiting) // goes first, so never wins
		draws := 0
		for now := time.Duration(0); now < 2*time.Second; now += tickInterval {
			p.reviewShare(now)
			if p.share.fetch != nil {
				draws++
			}
			p.share.fetch = nil // as if it were whole
		}
		if draws != want {
			t.Errorf("%d draws among %d files, want %d", draws, waiting, want)
		}
	}
}
