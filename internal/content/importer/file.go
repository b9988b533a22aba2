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
	// runBlocks is how many blocks are read at once, which is 569 kB.
	runBlocks = 256
	// maxPending is how many complete files may wait for a commit.
	maxPending = 2000
	// finalCommits is the most commits that the end of a pass makes. One may not be enough: a
	// commit installs only one version of each file, and the radio may have brought another
	// version.
	finalCommits = 3
)

// A pendingFile is a version that has all its blocks and is waiting for a commit.
type pendingFile struct {
	*filestore.Incoming
	cert    *certs.Signed
	removes bool // it withdraws a file that the device has
}

// importFile fetches one version. Unless it returns an error, it either adds the version to
// j.pending or records its result.
func (j *job) importFile(ctx context.Context, w wantedFile) error {
	c := w.cert
	before := j.store.File(c.FileID())
	in, readEncoding, err := j.fetchEncodingsThenBegin(ctx, w)
	if readEncoding && errors.Is(err, filestore.ErrHeld) {
		j.recordResult(c, nil) // a daemon has installed it already
		return nil
	} else if err != nil {
		return err
	}
	if err := j.fill(ctx, in, w); err != nil {
		in.Close()
		return err
	}
	j.pending = append(j.pending, pendingFile{in, c, c.Withdrawn && before.Held != nil && !before.Held.Withdrawn})
	return nil
}

// fill copies the tree's nodes, and the data blocks that the store lacks. It continues past altered
// data, so that another source only needs to supply the blocks that are still missing.
func (j *job) fill(ctx context.Context, in *filestore.Incoming, w wantedFile) error {
	if in.Complete() {
		return nil
	}
	c, layout := w.cert, certs.NewLayout(in.Blob().Size)
	b, err := openBlob(j.src, repo.BlobName(c.Provider, in.Blob().ID()), &layout)
	if err != nil {
		return explainBlob(b.name, false, err)
	}
	defer b.close()
	reader := certs.NewReader(in.Blob(), b)
	have := in.Have()
	blocks := layout.Blocks()
	before := j.report.Bytes
	var requestedUntil uint32
	var altered error
	for first, end := nextRun(have, 0, blocks); first < end; first, end = nextRun(have, end, blocks) {
		if done, _ := in.Result(); done || ctx.Err() != nil {
			return ctx.Err()
		}
		if end > requestedUntil {
			requestedUntil = requestEnd(have, end, blocks)
			b.expectUntilBlock(&layout, requestedUntil)
		}
		if first < layout.Nodes() && blocks > runBlocks {
			end = min(end, layout.Nodes()) // read the nodes separately, so that altered data does not discard them
		}
		j.buf, err = reader.ReadBlocks(j.buf, first, end)
		if errors.Is(err, certs.ErrAltered) && first >= layout.Nodes() && !b.truncated && !b.looksLikeHTML {
			altered = cmp.Or(altered, explainBlob(b.name, false, err))
			continue
		} else if err != nil {
			return explainBlob(b.name, b.looksLikeHTML, err)
		}
		if err := in.Write(first, end, j.buf); err != nil {
			return fmt.Errorf("write to the store: %w", err)
		}
		j.report.Bytes += uint64(len(j.buf))
		j.progress(Progress{
			Provider: c.Provider, Name: c.Name, Done: uint64(max(0, layout.Offset(end)-b.nodesEnd)), Size: in.Blob().Size,
			Bytes: j.report.Bytes, JobDone: j.jobDone + min(w.bytes, j.report.Bytes-before), JobSize: j.jobSize,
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

// commit commits the store, and records the result of each pending file that is finished. It asks
// each file for its result because a daemon also commits to the same store.
func (j *job) commit() {
	j.commits.Begin(time.Since(j.passBegan))
	_, err := j.store.Commit()
	j.commits.End(time.Since(j.passBegan), err)
	if err != nil {
		j.stop(fmt.Errorf("%w\nCheck the store's disk and its free space, and import again", err))
	}
	j.pending = slices.DeleteFunc(j.pending, func(f pendingFile) bool {
		done, err := f.Result()
		if !done {
			return false
		}
		f.Close()
		j.recordResult(f.cert, err)
		if err == nil && f.removes {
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
	for _, f := range j.pending {
		f.Close()
		j.report.fail(f.cert.Provider, f.cert.Name, errors.New("the store has not installed it; import again"))
	}
	j.pending = nil
}
