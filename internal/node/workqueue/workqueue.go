// Package workqueue is how the parts of a node hand over slow work, such as a disk write
// or a signature check, so that they never wait for it. It runs nothing itself: the
// engine and the simulator each supply a Worker.
package workqueue

import "time"

// An ID names a queue of jobs that are done in order. The queues do not wait for each other,
// so a slow commit delays no write, and neither of them delays a read.
type ID int

// The queues.
const (
	// Read reads blocks and catalogues from the store.
	Read ID = iota
	// Write writes verified blocks to the store.
	Write
	// Commit waits for the disk to flush, and is by far the slowest.
	Commit
	// Certificates looks up certificates for peers, and checks those of theirs that
	// need no signature check.
	Certificates
	// Signatures checks signatures.
	Signatures
	// Decode turns patches and compressed forms into files.
	Decode
	// Count is the number of queues.
	Count
)

// A Worker does a node's slow work.
type Worker interface {
	// Do returns at once. Later it calls work, which may run at the same time as the
	// node and so must not touch the node's state. Then it calls done, which may touch
	// that state, as it runs alone like any method of the node. The callers bound how
	// many jobs are queued.
	Do(queue ID, work func(), done func(now time.Duration))
}
