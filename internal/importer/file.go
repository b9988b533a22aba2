package importer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/bits-and-blooms/bitset"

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
	cert    *certs.Certificate
	removes bool // it withdraws a file that the device has
}

// importFile leaves the file in pending, unless it returns an error.
func (j *job) importFile(ctx context.Context, c *certs.Signed) error {
	before := j.store.File(c.FileID())
	in, err := j.store.Begin(c)
	if err != nil {
		return err
	}
	if !in.Complete() {
		if err := j.fill(ctx, in, &c.Certificate); err != nil {
			in.Close()
			return err
		}
	}
	j.pending = append(j.pending, arrival{in, &c.Certificate, c.Withdrawn && before.Held != nil && !before.Held.Withdrawn})
	return nil
}

// fill copies the tree's nodes, and the data blocks that the store lacks.
func (j *job) fill(ctx context.Context, in *filestore.Incoming, c *certs.Certificate) error {
	name := repo.BlobName(c.Provider, c.Blob().ID())
	f, err := j.src.Open(name)
	if err != nil {
		return explainBlob(name, err)
	}
	defer f.Close()
	reader, layout, have := certs.NewReader(c.Blob(), f), certs.NewLayout(c.Size), in.Have()
	for first, end := nextRun(have, 0, layout.Blocks()); first < end; first, end = nextRun(have, end, layout.Blocks()) {
		if done, _ := in.Result(); done || ctx.Err() != nil {
			return ctx.Err()
		}
		if j.buf, err = reader.ReadBlocks(j.buf, first, end); err != nil {
			return explainBlob(name, err)
		}
		if err := in.Write(first, end, j.buf); err != nil {
			return fmt.Errorf("write to the store: %w", err)
		}
		j.report.Bytes += uint64(len(j.buf))
		done := max(0, layout.Offset(end)-layout.Offset(layout.Nodes()))
		j.progress(Progress{Provider: c.Provider, Name: c.Name, Done: uint64(done), Size: c.Size, Bytes: j.report.Bytes})
		j.commitIfDue()
	}
	return nil
}

// nextRun returns the first missing blocks at or after from.
func nextRun(have *bitset.BitSet, from, blocks uint32) (first, end uint32) {
	first = from
	for first < blocks && have.Test(uint(first)) {
		first++
	}
	end = first
	for end < min(blocks, first+runBlocks) && !have.Test(uint(end)) {
		end++
	}
	return first, end
}

func explainBlob(name string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s is missing; copy the repository again, or publish again", name)
	case errors.Is(err, certs.ErrAltered):
		return fmt.Errorf("%s: %w; copy the repository again, or delete that file and publish again", name, err)
	}
	return err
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
		switch {
		case err != nil:
			j.report.settle(a.cert, err)
		case a.removes:
			j.report.Withdrawn++
		default:
			j.report.Installed += visible(a.cert)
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
}
