package importer

import (
	"context"
	"slices"

	"broadside/certs"
	"broadside/internal/proto/priority"
)

// maxQueue bounds the certificates in memory. A larger job is done in batches.
const maxQueue = 10_000

// A need is a version with content to fetch.
type need struct {
	cert  *certs.Signed
	bytes uint64
}

func (n need) rank() priority.Rank {
	return priority.Rank{Priority: n.cert.Priority, Remaining: n.bytes}
}

// consider deals at once with what takes no blob, so that withdrawals make room
// first, and queues the rest.
func (j *job) consider(ctx context.Context, c *certs.Signed) {
	n := need{c, j.lacking(&c.Certificate)}
	j.jobSize += n.bytes
	if n.bytes == 0 {
		j.take(ctx, n)
	} else if j.queue = append(j.queue, n); len(j.queue) == maxQueue {
		j.fetchQueue(ctx)
	}
}

// lacking is only an estimate: the store decides.
func (j *job) lacking(c *certs.Certificate) uint64 {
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

// fetchQueue keeps the order of the air, as the network may not last either:
// priority, then what finishes soonest.
func (j *job) fetchQueue(ctx context.Context) {
	queue := j.queue
	j.queue = nil
	if len(queue) == 0 {
		return
	}
	defer j.watch.takeTurn(ctx)()
	slices.SortStableFunc(queue, func(a, b need) int { return a.rank().Compare(b.rank()) })
	for _, n := range queue {
		j.take(ctx, n)
	}
}

func (j *job) take(ctx context.Context, n need) {
	if ctx.Err() != nil || j.parts[n.cert.Provider].abandoned {
		return
	}
	if err := j.importFile(ctx, n); err != nil && ctx.Err() == nil {
		j.settle(n.cert, err)
	}
	j.jobDone += n.bytes
	j.commitIfDue()
}
