package importer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/repo"
)

const (
	runBlocks = 256 // read at once: 569 kB
	// commitEvery bounds the work that a power cut loses.
	commitEvery = time.Second
	maxPending  = 2000
	// A store installs one version of a file in a commit, and the radio may
	// have brought another.
	finalCommits = 3
)

// An arrival is a version that has all its blocks.
type arrival struct {
	*filestore.Incoming
	cert    *certs.Signed
	removes bool // it withdraws a file that the device has
}

// importFile leaves the file in pending, unless it returns an error.
func (j *job) importFile(ctx context.Context, n need) error {
	c := n.cert
	before := j.store.File(c.FileID())
	in, err := j.store.Begin(c)
	if errors.Is(err, filestore.ErrNoRoom) && len(j.pending) > 0 {
		j.commit() // which frees the versions that those replace
		in, err = j.store.Begin(c)
	}
	if err != nil {
		return err
	}
	if !in.Complete() {
		if err := j.fill(ctx, in, n); err != nil {
			in.Close()
			return err
		}
	}
	j.pending = append(j.pending, arrival{in, c, c.Withdrawn && before.Held != nil && !before.Held.Withdrawn})
	return nil
}

// fill copies the tree's nodes, and the data blocks that the store lacks.
func (j *job) fill(ctx context.Context, in *filestore.Incoming, n need) error {
	c, layout := n.cert, certs.NewLayout(n.cert.Size)
	b, err := openBlob(j.src, repo.BlobName(c.Provider, c.Blob().ID()), &layout)
	if err != nil {
		return explainBlob(b.name, false, err)
	}
	defer b.close()
	reader, have, blocks := certs.NewReader(c.Blob(), b), in.Have(), layout.Blocks()
	before, stretch := j.report.Bytes, uint32(0)
	for first, end := nextRun(have, 0, blocks); first < end; first, end = nextRun(have, end, blocks) {
		if done, _ := in.Result(); done || ctx.Err() != nil {
			return ctx.Err()
		}
		if end > stretch {
			stretch = stretchEnd(have, end, blocks)
			b.expect(&layout, stretch)
		}
		if j.buf, err = reader.ReadBlocks(j.buf, first, end); err != nil {
			return explainBlob(b.name, b.page, err)
		}
		if err := in.Write(first, end, j.buf); err != nil {
			return fmt.Errorf("write to the store: %w", err)
		}
		j.report.Bytes += uint64(len(j.buf))
		j.progress(Progress{
			Provider: c.Provider, Name: c.Name, Done: uint64(max(0, layout.Offset(end)-b.nodesEnd)), Size: c.Size,
			Bytes: j.report.Bytes, JobDone: j.jobDone + min(n.bytes, j.report.Bytes-before), JobSize: j.jobSize,
		})
		j.commitIfDue()
	}
	return nil
}

func (j *job) commitIfDue() {
	if len(j.pending) >= maxPending || time.Since(j.committed) >= commitEvery {
		j.commit()
	}
}

// commit asks each arrival for its fate, because a daemon commits too.
func (j *job) commit() {
	if _, err := j.store.Commit(); err != nil {
		j.stop(fmt.Errorf("%w\nCheck the store's disk and its free space, and import again", err))
	}
	j.committed = time.Now()
	j.pending = slices.DeleteFunc(j.pending, func(a arrival) bool {
		done, err := a.Result()
		if !done {
			return false
		}
		a.Close()
		if j.settle(a.cert, err); err == nil && a.removes {
			j.report.Withdrawn++
		}
		return true
	})
}

func (j *job) finish() {
	j.commit()
	for i := 1; i < finalCommits && len(j.pending) > 0; i++ {
		j.commit()
	}
	for _, a := range j.pending {
		a.Close()
		j.report.fail(a.cert.Provider, a.cert.Name, errors.New("the store has not installed it; import again"))
	}
	j.pending = nil
}
