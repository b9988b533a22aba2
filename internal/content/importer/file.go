package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/repo"
)

const (
	runBlocks = 256 // read at once: 569 kB
	// maxPending is how many complete files may wait for a commit.
	maxPending = 2000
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

// importFile leaves the file in pending or settles it, unless it returns an error.
func (j *job) importFile(ctx context.Context, n need) error {
	c := n.cert
	before := j.store.File(c.FileID())
	in, readEncoding, err := j.beginPlain(ctx, n)
	if readEncoding && errors.Is(err, filestore.ErrHeld) {
		j.settle(c, nil) // a daemon has installed it already
		return nil
	} else if err != nil {
		return err
	}
	if err := j.fill(ctx, in, n); err != nil {
		in.Close()
		return err
	}
	j.pending = append(j.pending, arrival{in, c, c.Withdrawn && before.Held != nil && !before.Held.Withdrawn})
	return nil
}

// fill copies the tree's nodes, and the data blocks that the store lacks. It goes
// on past altered data, so that another source has only to give the rest.
func (j *job) fill(ctx context.Context, in *filestore.Incoming, n need) error {
	if in.Complete() {
		return nil
	}
	c, layout := n.cert, certs.NewLayout(in.Blob().Size)
	b, err := openBlob(j.src, repo.BlobName(c.Provider, in.Blob().ID()), &layout)
	if err != nil {
		return explainBlob(b.name, false, err)
	}
	defer b.close()
	reader, have, blocks := certs.NewReader(in.Blob(), b), in.Have(), layout.Blocks()
	before, stretch := j.report.Bytes, uint32(0)
	var altered error
	for first, end := nextRun(have, 0, blocks); first < end; first, end = nextRun(have, end, blocks) {
		if done, _ := in.Result(); done || ctx.Err() != nil {
			return ctx.Err()
		}
		if end > stretch {
			stretch = stretchEnd(have, end, blocks)
			b.expect(&layout, stretch)
		}
		if first < layout.Nodes() && blocks > runBlocks {
			end = min(end, layout.Nodes()) // so that no node is lost with altered data
		}
		j.buf, err = reader.ReadBlocks(j.buf, first, end)
		if errors.Is(err, certs.ErrAltered) && first >= layout.Nodes() && !b.short && !b.page {
			altered = cmp.Or(altered, explainBlob(b.name, false, err))
			continue
		} else if err != nil {
			return explainBlob(b.name, b.page, err)
		}
		if err := in.Write(first, end, j.buf); err != nil {
			return fmt.Errorf("write to the store: %w", err)
		}
		j.report.Bytes += uint64(len(j.buf))
		j.progress(Progress{
			Provider: c.Provider, Name: c.Name, Done: uint64(max(0, layout.Offset(end)-b.nodesEnd)), Size: in.Blob().Size,
			Bytes: j.report.Bytes, JobDone: j.jobDone + min(n.bytes, j.report.Bytes-before), JobSize: j.jobSize,
		})
		j.commitIfDue()
	}
	return altered
}

func (j *job) commitIfDue() {
	j.commits.Request(fetch.CheckpointInterval)
	if len(j.pending) >= maxPending || j.commits.Due() <= time.Since(j.passBegan) {
		j.commit()
	}
}

// commit asks each arrival for its fate, because a daemon commits too.
func (j *job) commit() {
	j.commits.Begin(time.Since(j.passBegan))
	_, err := j.store.Commit()
	j.commits.End(time.Since(j.passBegan), err)
	if err != nil {
		j.stop(fmt.Errorf("%w\nCheck the store's disk and its free space, and import again", err))
	}
	j.pending = slices.DeleteFunc(j.pending, func(a arrival) bool {
		done, err := a.Result()
		if !done {
			return false
		}
		a.Close()
		j.settle(a.cert, err)
		if err == nil && a.removes {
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
