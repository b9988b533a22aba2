package importer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"slices"

	"broadside/certs"
	"broadside/internal/content/importer/web"
	"broadside/internal/content/repo"
)

const (
	hintFolder = "Give the folder that 'broadside publish --repo' wrote to, or its URL with http:// or https://"
	streamSize = 64 << 10
	sniffSize  = 512
	// maxForged bounds the signatures that a manifest can have checked in vain.
	maxForged = 20
)

// ErrNotRepository means that a source has no index, or something else in its place.
var ErrNotRepository = errors.New("not a repository")

var errPage = errors.New("a web page came in place of a file of the repository")

// open is conditional in a poll.
func (j *job) open(name string, since web.Mark) (File, web.Mark, error) {
	if j.watch != nil {
		return j.src.(Repository).openChanged(name, since)
	}
	f, err := j.src.Open(name)
	return f, web.Mark{}, err
}

func stream(f File) (io.Reader, error) {
	r := bufio.NewReaderSize(io.NewSectionReader(f, 0, math.MaxInt64), streamSize)
	switch start, err := r.Peek(sniffSize); {
	case web.IsPage(start):
		return nil, errPage
	case errors.Is(err, io.EOF):
		return io.LimitReader(r, int64(len(start))), nil
	default:
		return r, err
	}
}

func (j *job) readIndex() error {
	switch err := j.updateIndex(); {
	case err == nil, errors.Is(err, web.ErrUnchanged):
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: it has no %s\n%s", ErrNotRepository, repo.IndexName, hintFolder)
	case errors.Is(err, errPage):
		return fmt.Errorf("%w: a web page came in place of %s\n"+
			"If this network wants a login in a browser, use another; otherwise check the address", ErrNotRepository, repo.IndexName)
	case errors.Is(err, certs.ErrMalformed):
		return fmt.Errorf("%w: %s: %w\nCheck that this is the right place, and copy the repository again", ErrNotRepository, repo.IndexName, err)
	case errors.As(err, new(*web.Error)):
		return err
	default:
		return fmt.Errorf("%s: %w", repo.IndexName, err)
	}
}

func (j *job) updateIndex() error {
	f, mark, err := j.open(repo.IndexName, j.indexMark)
	if err != nil {
		return err
	}
	defer f.Close()
	r, err := stream(f)
	if err != nil {
		return err
	}
	providers, err := repo.ReadIndex(r)
	if err != nil {
		return err
	}
	j.indexMark, j.providers = mark, providers
	maps.DeleteFunc(j.parts, func(name string, _ *part) bool { return !slices.Contains(providers, name) })
	return nil
}

// survey takes the provider's record whatever is subscribed, as news of a changed
// key has to spread.
func (j *job) survey(ctx context.Context, provider string) error {
	f, mark, err := j.open(repo.ManifestName(provider), j.parts[provider].since(j.store))
	if errors.Is(err, web.ErrUnchanged) {
		j.report.list(provider, j.parts[provider].standing)
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	r, err := stream(f)
	if err != nil {
		return err
	}
	manifest, err := repo.ReadManifest(r, provider)
	if err != nil {
		return err
	}
	p := &part{key: manifest.Provider.Key()}
	j.parts[provider] = p
	switch _, err := j.store.AddProvider(manifest.Provider); {
	case errors.Is(err, certs.ErrUntrusted):
		p.standing = untrusted
	case err != nil:
		return err
	case manifest.Provider.Revoked:
		p.standing = revoked
	}
	j.report.list(provider, p.standing)
	// Only a person wants the count of what is not subscribed.
	if p.standing == trusted && (j.watch == nil || j.wanted.Match(provider, "")) {
		if err := j.surveyFiles(ctx, p, manifest); err != nil {
			return err
		}
	}
	p.mark = mark
	return nil
}

func (j *job) surveyFiles(ctx context.Context, p *part, manifest *repo.Manifest) error {
	for ctx.Err() == nil && !p.abandoned {
		c, err := manifest.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		// A file that is no longer subscribed is still passed on, so its withdrawal counts.
		if j.wanted.Match(c.Provider, c.Name) || j.store.Withdraws(&c.Certificate) {
			p.open++
			j.consider(ctx, c)
		} else {
			j.report.NotSubscribed += visible(&c.Certificate)
		}
	}
	return ctx.Err()
}
