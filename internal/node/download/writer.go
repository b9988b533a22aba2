package download

import (
	"time"

	"broadside/certs"
	"broadside/internal/node/workqueue"
)

const (
	batchBlocks = 64
	// maxBatches holds 5 MB, which is a second at 54 Mbit/s, so that an SD card which
	// stalls does not stall the radio.
	maxBatches = 36
)

// A writer gathers verified blocks into batches, and hands those to workqueue.Write.
type writer struct {
	worker workqueue.Worker
	// written is told the result of each run of blocks.
	written func(t *transfer, err error)

	open     *batch // the one that is being filled, or nil
	queued   int    // the batches that are with the worker
	flushing bool   // the open batch is to go as soon as the disk is idle, full or not
	paused   bool   // the store cannot be written, so no airtime is to be spent on blocks
	free     []*batch
}

type batch struct {
	data   []byte
	blocks int
	ranges []writeRange

	// These are made once for each batch, so that handing it over allocates nothing.
	work func()
	done func(now time.Duration)
}

// A writeRange is consecutive blocks of one transfer, at data[start:end] of its batch.
type writeRange struct {
	transfer             *transfer
	firstBlock, endBlock uint32
	start, end           int
	err                  error
}

// room returns how many more blocks the writer is sure to take.
func (w *writer) room() int {
	if w.paused {
		return 0
	}
	return max(0, maxBatches-w.queued-2) * batchBlocks
}

func (w *writer) isFull() bool { return w.open == nil && w.queued == maxBatches }

// write copies a block into the open batch. The writer must not be full.
func (w *writer) write(t *transfer, number uint32, block []byte) {
	if w.open == nil {
		w.open = w.newBatch()
	}
	b := w.open
	if last := len(b.ranges) - 1; last < 0 || b.ranges[last].transfer != t || b.ranges[last].endBlock != number {
		b.ranges = append(b.ranges, writeRange{transfer: t, firstBlock: number, start: len(b.data)})
		t.writes++
	}
	b.data = append(b.data, block...)
	b.blocks++
	r := &b.ranges[len(b.ranges)-1]
	r.endBlock, r.end = number+1, len(b.data)
	w.submitIfReady()
}

func (w *writer) newBatch() *batch {
	if len(w.free) == 0 {
		b := &batch{data: make([]byte, 0, batchBlocks*certs.BlockSize)}
		b.work, b.done = b.writeToStore, func(time.Duration) { w.finish(b) }
		return b
	}
	b := w.free[len(w.free)-1]
	w.free = w.free[:len(w.free)-1]
	return b
}

// releaseBuffers gives back the memory of the batches that are not in use.
func (w *writer) releaseBuffers() { w.free = nil }

// flush has the open batch written without waiting for it to fill.
func (w *writer) flush() {
	if w.open != nil {
		w.flushing = true
		w.submitIfReady()
	}
}

// submitIfReady hands the open batch to the worker. A busy disk gets only full batches.
func (w *writer) submitIfReady() {
	b := w.open
	if b == nil || b.blocks < batchBlocks && (!w.flushing || w.queued > 0) {
		return
	}
	w.open, w.flushing = nil, false
	w.queued++
	w.worker.Do(workqueue.Write, b.work, b.done)
}

// writeToStore runs on the worker.
func (b *batch) writeToStore() {
	for i := range b.ranges {
		r := &b.ranges[i]
		r.err = r.transfer.incoming.Write(r.firstBlock, r.endBlock, b.data[r.start:r.end])
	}
}

func (w *writer) finish(b *batch) {
	w.queued--
	for _, r := range b.ranges {
		r.transfer.writes--
		w.written(r.transfer, r.err)
	}
	clear(b.ranges)
	b.data, b.blocks, b.ranges = b.data[:0], 0, b.ranges[:0]
	w.free = append(w.free, b)
	w.submitIfReady()
}
