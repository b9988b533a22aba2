package importer

import (
	"context"
	"slices"

	"broadside/certs"
	"broadside/internal/proto/priority"
)

// maxQueue limits how many certificates are held in memory. A larger job is done in batches.
const maxQueue = 10_000

// A wantedFile is a version that the device subscribes to, with the number of bytes that it lacks.
type wantedFile struct {
	cert  *certs.Signed
	bytes uint64
}

func (w wantedFile) rank() priority.Rank {
	return priority.Rank{Priority: w.cert.Priority, Remaining: w.bytes}
}

// enqueue adds a version to the queue. A version that needs no download is imported at once, so
// that withdrawals free their space first.
func (j *job) enqueue(ctx context.Context, c *certs.Signed) {
	w := wantedFile{c, j.missingBytes(&c.Certificate)}
	j.jobSize += w.bytes
	if w.bytes == 0 {
		j.process(ctx, w)
		return
	}
	j.queue = append(j.queue, w)
	if len(j.queue) == maxQueue {
		j.fetchQueue(ctx)
	}
}

// missingBytes estimates how many bytes of a version the device lacks. The store makes the real
// decision later.
func (j *job) missingBytes(c *certs.Certificate) uint64 {
	f := j.store.File(c.FileID())
	if f.Held != nil && (f.Whole && f.Held.Blob() == c.Blob() || f.Held.Key == c.Key && f.Held.Version > c.Version) {
		return 0
	}
	blob := c.BlobOf(j.store.Forms(c)[0])
	for _, p := range f.Partials {
		if p.Certificate.BlobOf(p.Form) == blob {
			return blob.Size - p.Bytes
		}
	}
	return blob.Size
}

// fetchQueue fetches the queued files in the same order as the radio does: by priority, and then
// those that finish soonest. Like a contact, the network may not last long.
func (j *job) fetchQueue(ctx context.Context) {
	queue := j.queue
	j.queue = nil
	if len(queue) == 0 {
		return
	}
	defer j.session.lockFetch(ctx)()
	slices.SortStableFunc(queue, func(a, b wantedFile) int { return a.rank().Compare(b.rank()) })
	for _, w := range queue {
		j.process(ctx, w)
	}
}

func (j *job) process(ctx context.Context, w wantedFile) {
	if ctx.Err() != nil || j.byProvider[w.cert.Provider].abandoned {
		return
	}
	err := j.importFile(ctx, w)
	if err != nil && ctx.Err() == nil {
		j.recordResult(w.cert, err)
	}
	j.jobDone += w.bytes
	j.commitIfDue()
}
