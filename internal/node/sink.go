package node

import (
	"errors"
	"slices"

	"broadside/bulk"
	"broadside/certs"
)

// A sink is a peer as its bulk.Receiver sees it. Verified blocks pass through it to the writer.
type sink peer

func (s *sink) Room() int { return s.node.writer.room() }

func (s *sink) Put(d *bulk.Download, number uint32, block []byte, isData bool) bool {
	f := s.fetchOf(d)
	if !s.node.keep(f, number, block, isData) {
		return false
	}
	if isData && f.preview != nil {
		layout := certs.NewLayout(f.cert.Size)
		copy(f.preview[int(number-layout.Nodes())*certs.BlockSize:], block)
	}
	if isData {
		s.deliversUntil, s.struck = s.heardAt+deliveryLife, false
		s.share.earn(f)
		s.received += uint64(len(block))
		s.node.bytes.Received += uint64(len(block))
	}
	return true
}

func (s *sink) Ended(d *bulk.Download, err error) {
	f := s.fetchOf(d)
	if err == nil && f.preview != nil {
		s.node.learnNames(f.cert, f.preview)
	}
	f.more = err == nil
	s.node.endDownload(f)
	if errors.Is(err, bulk.ErrStalled) {
		s.node.counters.Dropped["stalled_transfer"]++
	}
	if err != nil {
		(*peer)(s).defaulted(s.heardAt)
	}
}

func (s *sink) fetchOf(d *bulk.Download) *fetch {
	return s.fetches[slices.IndexFunc(s.fetches, func(f *fetch) bool { return f.download == d })]
}

// A treeNode waits in its fetch for the first data block.
type treeNode struct {
	number uint32
	block  []byte
}

// keep writes a block, but no tree node before some data. Each new download takes
// its nodes again, so a peer that sent nothing else could wear out the card.
func (n *Node) keep(f *fetch, number uint32, block []byte, isData bool) bool {
	f.fed = f.fed || isData
	if !f.fed {
		f.nodes = append(f.nodes, treeNode{number, slices.Clone(block)})
		return true
	}
	for ; len(f.nodes) > 0; f.nodes = f.nodes[1:] {
		if !n.write(f, f.nodes[0].number, f.nodes[0].block) {
			return false
		}
	}
	f.nodes = nil
	return n.write(f, number, block)
}
