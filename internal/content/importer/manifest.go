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
	// maxForged is how many forged certificates a provider's manifest may have before the rest are
	// skipped. It limits the time wasted on checking signatures.
	maxForged = 20
)

// ErrNotRepository means that a source has no provider list, or something else in its place.
var ErrNotRepository = errors.New("not a repository")

var errHTML = errors.New("a web page came in place of a file of the repository")

// open opens the provider list or a manifest. During a poll, it fails with web.ErrUnchanged if the
// file has not changed.
func (j *job) open(name string, since web.Validator) (File, web.Validator, error) {
	if j.session != nil {
		return j.src.(Repository).openChanged(name, since)
	}
	f, err := j.src.Open(name)
	return f, web.Validator{}, err
}

// stream returns a buffered reader for the whole of f. It fails with errHTML if f is a web page.
func stream(f File) (io.Reader, error) {
	r := bufio.NewReaderSize(io.NewSectionReader(f, 0, math.MaxInt64), streamSize)
	switch start, err := r.Peek(sniffSize); {
	case web.LooksLikeHTML(start):
		return nil, errHTML
	case errors.Is(err, io.EOF):
		return io.LimitReader(r, int64(len(start))), nil
	default:
		return r, err
	}
}

func (j *job) readProviderList() error {
	err := j.updateProviderList()
	switch {
	case err == nil, errors.Is(err, web.ErrUnchanged):
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: it has no %s\n%s", ErrNotRepository, repo.ProviderListName, hintFolder)
	case errors.Is(err, errHTML):
		return fmt.Errorf("%w: a web page came in place of %s\n"+
			"If this network wants a login in a browser, use another; otherwise check the address", ErrNotRepository, repo.ProviderListName)
	case errors.Is(err, certs.ErrMalformed):
		return fmt.Errorf("%w: %s: %w\nCheck that this is the right place, and copy the repository again", ErrNotRepository, repo.ProviderListName, err)
	case errors.As(err, new(*web.Error)):
		return err
	default:
		return fmt.Errorf("%s: %w", repo.ProviderListName, err)
	}
}

func (j *job) updateProviderList() error {
	f, validator, err := j.open(repo.ProviderListName, j.listValidator)
	if err != nil {
		return err
	}
	defer f.Close()
	r, err := stream(f)
	if err != nil {
		return err
	}
	providers, err := repo.ReadProviderList(r)
	if err != nil {
		return err
	}
	j.listValidator = validator
	j.providers = providers
	maps.DeleteFunc(j.byProvider, func(name string, _ *providerState) bool { return !slices.Contains(providers, name) })
	return nil
}

// readManifest reads a provider's manifest and queues the wanted files. It adds the provider's
// record to the store even if nothing of that provider is subscribed, because a new key or a
// revocation must spread.
func (j *job) readManifest(ctx context.Context, provider string) error {
	previous := j.byProvider[provider]
	var since web.Validator // the zero validator forces a new read
	if previous.isUpToDate(j.store) {
		hasRoom := previous.tryToMakeRoom(j.store)
		if !hasRoom {
			since = previous.validator
		}
	}
	f, validator, err := j.open(repo.ManifestName(provider), since)
	if errors.Is(err, web.ErrUnchanged) {
		j.report.addProvider(provider, previous.trust)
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
	p := &providerState{key: manifest.Provider.Key()}
	j.byProvider[provider] = p
	_, err = j.store.AddProvider(manifest.Provider)
	switch {
	case errors.Is(err, certs.ErrUntrusted):
		p.trust = untrusted
	case err != nil:
		return err
	case manifest.Provider.Revoked:
		p.trust = revoked
	}
	j.report.addProvider(provider, p.trust)
	// A poll skips the files of a provider that is not subscribed. A manual import reads them, to
	// tell the user how many are not subscribed.
	if p.trust == trusted && (j.session == nil || j.subscribed.Match(provider, "")) {
		if err := j.enqueueFiles(ctx, p, manifest); err != nil {
			return err
		}
	}
	p.validator = validator
	return nil
}

func (j *job) enqueueFiles(ctx context.Context, p *providerState, manifest *repo.Manifest) error {
	for ctx.Err() == nil && !p.abandoned {
		c, err := manifest.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		// The device still shares a file that is no longer subscribed, so it needs the withdrawal
		// of that file too.
		if j.subscribed.Match(c.Provider, c.Name) || j.store.Withdraws(&c.Certificate) {
			p.unfinished++
			j.enqueue(ctx, c)
		} else {
			j.report.NotSubscribed += countAsFile(&c.Certificate)
		}
	}
	return ctx.Err()
}
