package download

import (
	"errors"
	"slices"

	"broadside/bulk"
	"broadside/certs"
	"broadside/internal/node/monitor"
)

// A sink is the bulk.Sink of one peer. It passes verified blocks on to the writer.
type sink struct{ peer *Peer }

// Room implements bulk.Sink.
func (s sink) Room() int { return s.peer.downloader.writer.room() }

// Put implements bulk.Sink.
func (s sink) Put(download *bulk.Download, number uint32, block []byte, isData bool) bool {
	p, t := s.peer, s.transferOf(download)
	kept := s.queueForWrite(t, number, block, isData)
	if !kept || !isData {
		return kept
	}
	if t.catalogueCopy != nil {
		layout := certs.NewLayout(t.cert.Size)
		copy(t.catalogueCopy[int(number-layout.Nodes())*certs.BlockSize:], block)
	}
	p.deps.Admission.NoteVerifiedBlock()
	p.starvation.noteBlock(t)
	p.received += uint64(len(block))
	p.downloader.totals.Received += uint64(len(block))
	return true
}

// Ended implements bulk.Sink.
func (s sink) Ended(download *bulk.Download, err error) {
	p, d, t := s.peer, s.peer.downloader, s.transferOf(download)
	if err == nil && t.catalogueCopy != nil {
		d.cfg.Inventory.ReadCatalogue(t.cert, t.catalogueCopy)
	}
	t.senderExhausted = err == nil
	d.downloadEnded(t)
	if errors.Is(err, bulk.ErrStalled) {
		d.cfg.Monitor.CountDrop(monitor.StalledTransfer)
	}
	if err != nil {
		p.failedToDeliver(p.deps.Admission.HeardAt())
	}
}

func (s sink) transferOf(download *bulk.Download) *transfer {
	all := s.peer.transfers
	return all[slices.IndexFunc(all, func(t *transfer) bool { return t.download == download })]
}

// A treeNode is a block of the hash tree that waits in memory for the first data block.
type treeNode struct {
	number uint32
	block  []byte
}

// queueForWrite hands a block to the writer, and reports whether there was room. No tree node is
// written before some data has come. Each new download takes its tree nodes again, so a peer
// that sent nothing else could otherwise wear out the SD card.
func (s sink) queueForWrite(t *transfer, number uint32, block []byte, isData bool) bool {
	t.hasData = t.hasData || isData
	if !t.hasData {
		t.earlyTreeNodes = append(t.earlyTreeNodes, treeNode{number, slices.Clone(block)})
		return true
	}
	w := &s.peer.downloader.writer
	for _, node := range t.earlyTreeNodes {
		if w.isFull() {
			return false
		}
		w.write(t, node.number, node.block)
		t.earlyTreeNodes = t.earlyTreeNodes[1:]
	}
	t.earlyTreeNodes = nil
	if w.isFull() {
		return false
	}
	w.write(t, number, block)
	return true
}
