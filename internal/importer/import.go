package importer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/repo"
	"broadside/internal/want"
)

const (
	hintFolder = "Give the folder that 'broadside publish --repo' wrote to"
	streamSize = 64 << 10
)

// Progress is reported after each run of blocks.
type Progress struct {
	Provider string `json:"provider"`
	Name     string `json:"name"` // empty for the catalogue
	// Done is how far into the file's Size bytes the import has come.
	Done uint64 `json:"done"`
	Size uint64 `json:"size"`
	// Bytes is Report.Bytes so far.
	Bytes uint64 `json:"bytes"`
}

// A job is one import.
type job struct {
	src      Source
	store    *filestore.Store
	wanted   want.List
	progress func(Progress)

	buf       []byte
	pending   []arrival // complete, and waiting for a commit
	committed time.Time
	stop      context.CancelCauseFunc // for a fault that is not one file's
	report    Report
}

// Import brings the store up to date with src, and keeps whatever it has
// verified however it ends. progress may be nil.
//
// The error says why the import could not go on. Bad files and providers do
// not stop it: they are in the Report, whose Err sums them up.
func Import(ctx context.Context, src Source, store *filestore.Store, wanted want.List, progress func(Progress)) (Report, error) {
	providers, err := readIndex(src)
	if err != nil {
		return Report{}, err
	}
	if progress == nil {
		progress = func(Progress) {}
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	j := &job{src: src, store: store, wanted: wanted, progress: progress, committed: time.Now(), stop: stop}
	for _, provider := range providers {
		if ctx.Err() != nil {
			break
		}
		if err := j.importProvider(ctx, provider); err != nil && ctx.Err() == nil {
			j.report.fail(provider, "", err)
		}
	}
	j.finish()
	return j.report, context.Cause(ctx)
}

func readIndex(src Source) (providers []string, err error) {
	f, err := src.Open(repo.IndexName)
	if err == nil {
		defer f.Close()
		providers, err = repo.ReadIndex(stream(f))
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("not a repository: it has no %s\n%s", repo.IndexName, hintFolder)
	case errors.Is(err, certs.ErrMalformed):
		return nil, fmt.Errorf("%s: %w\nCopy the repository again", repo.IndexName, err)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", repo.IndexName, err)
	}
	return providers, nil
}

func stream(f File) io.Reader {
	return bufio.NewReaderSize(io.NewSectionReader(f, 0, math.MaxInt64), streamSize)
}

// importProvider takes the provider's record whatever is subscribed, as news of
// a changed key has to spread.
func (j *job) importProvider(ctx context.Context, provider string) error {
	f, err := j.src.Open(repo.ManifestName(provider))
	if err != nil {
		return err
	}
	defer f.Close()
	manifest, err := repo.ReadManifest(stream(f), provider)
	if err != nil {
		return err
	}
	switch _, err := j.store.AddProvider(manifest.Provider); {
	case errors.Is(err, certs.ErrUntrusted):
		j.report.Untrusted = append(j.report.Untrusted, provider)
		return nil
	case err != nil:
		return err
	case manifest.Provider.Revoked:
		j.report.Revoked = append(j.report.Revoked, provider)
		return nil
	}
	j.report.Trusted = append(j.report.Trusted, provider)
	return j.importFiles(ctx, manifest)
}

func (j *job) importFiles(ctx context.Context, manifest *repo.Manifest) error {
	for ctx.Err() == nil {
		c, err := manifest.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if !j.wanted.Match(c.Provider, c.Name) {
			j.report.NotSubscribed += visible(&c.Certificate)
			continue
		}
		err = j.importFile(ctx, c)
		refused := errors.Is(err, certs.ErrRetired) || errors.Is(err, certs.ErrUntrusted)
		if refused && c.Key == manifest.Provider.Key() { // so will all the rest be
			return fmt.Errorf("%w; this device knows a later key, or a revocation: get a newer copy of the repository", err)
		}
		if err != nil && ctx.Err() == nil {
			j.report.settle(&c.Certificate, err)
		}
		j.commitIfDue()
	}
	return nil
}
