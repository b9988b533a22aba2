package node

import (
	"time"

	"broadside/certs"
)

const (
	batchBlocks = 64
	// maxBatches holds 5 MB, which is a second at 54 Mbit/s, so that a card which
	// stalls does not stall the radio.
	maxBatches = 36
)

// A writer gathers verified blocks into batches for the disk.
type writer struct {
	open   *batch
	queued int // batches with the worker
	hurry  bool
	shut   bool // the store cannot be written, so no airtime is to be spent on it
	free   []*batch
}

type batch struct {
	data   []byte
	blocks int
	runs   []writeRun

	// Bound once, so that handing the batch over allocates nothing.
	work func()
	done func(now time.Duration)
}

// A writeRun is consecutive blocks, at data[start:end] of its batch.
type writeRun struct {
	fetch           *fetch
	first, endBlock uint32
	start, end      int
	err             error
}

// room returns how many blocks write is sure to take.
func (w *writer) room() int {
	if w.shut {
		return 0
	}
	return max(0, maxBatches-w.queued-2) * batchBlocks
}

func (n *Node) write(f *fetch, number uint32, block []byte) bool {
	w := &n.writer
	if w.open == nil {
		if w.queued == maxBatches {
			return false
		}
		w.open = n.newBatch()
	}
	b := w.open
	if last := len(b.runs) - 1; last < 0 || b.runs[last].fetch != f || b.runs[last].endBlock != number {
		b.runs = append(b.runs, writeRun{fetch: f, first: number, start: len(b.data)})
		f.writes++
	}
	b.data, b.blocks = append(b.data, block...), b.blocks+1
	run := &b.runs[len(b.runs)-1]
	run.endBlock, run.end = number+1, len(b.data)
	n.flushWrites(false)
	return true
}

func (n *Node) newBatch() *batch {
	w := &n.writer
	if len(w.free) == 0 {
		b := &batch{data: make([]byte, 0, batchBlocks*certs.BlockSize)}
		b.work, b.done = b.write, func(time.Duration) { n.wrote(b) }
		return b
	}
	b := w.free[len(w.free)-1]
	w.free = w.free[:len(w.free)-1]
	return b
}

// flushWrites hands over the open batch if it is full, or if it should hurry and
// the disk is idle. A busy disk gets only full batches.
func (n *Node) flushWrites(hurry bool) {
	w, b := &n.writer, n.writer.open
	if b == nil {
		if len(n.fetches) == 0 {
			w.free = nil
		}
		return
	}
	w.hurry = w.hurry || hurry
	if b.blocks < batchBlocks && (!w.hurry || w.queued > 0) {
		return
	}
	w.open, w.hurry = nil, false
	w.queued++
	n.cfg.Worker.Do(laneWrite, b.work, b.done)
}

func (b *batch) write() {
	for i := range b.runs {
		r := &b.runs[i]
		r.err = r.fetch.incoming.Write(r.first, r.endBlock, b.data[r.start:r.end])
	}
}

func (n *Node) wrote(b *batch) {
	w := &n.writer
	w.queued--
	for _, r := range b.runs {
		f := r.fetch
		f.writes--
		if r.err != nil {
			n.storeFailed(r.err)
			n.release(f)
			continue
		}
		if !f.written && f.blob.Size > batchBlocks*certs.BlockSize {
			// Once the index knows of the file, a restart can salvage the rest.
			f.written = true
			n.commits.request(batchInterval)
		}
		n.advance(f)
	}
	clear(b.runs)
	b.data, b.blocks, b.runs = b.data[:0], 0, b.runs[:0]
	w.free = append(w.free, b)
	n.flushWrites(false)
}
