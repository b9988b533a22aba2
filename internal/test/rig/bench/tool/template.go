package tool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"broadside/internal/test/rig/testbed"
)

// A StoreTemplate is the state in which a device starts: a store, which is copied for each
// run, and its subscriptions.
type StoreTemplate struct {
	Subscribe []string
	store     string // the store's folder; empty for a blank device
}

// Blank returns the template of a device that has nothing and subscribes to everything.
func Blank() StoreTemplate { return StoreTemplate{Subscribe: []string{"*"}} }

// Publish publishes the folder files as the provider's commonFolder.
func Publish(ctx context.Context, p *testbed.Provider, files string, flags ...string) error {
	return publishIn(ctx, p, p.Repo+"-source", files, flags...)
}

func publishIn(ctx context.Context, p *testbed.Provider, source, files string, flags ...string) error {
	common := filepath.Join(source, commonFolder)
	if err := errors.Join(os.RemoveAll(common), linkTree(files, common)); err != nil {
		return err
	}
	return p.Publish(ctx, source, flags...)
}

// PublishAsNewProvider makes a provider with the file set's name, and publishes the files under it.
func (b Broadside) PublishAsNewProvider(ctx context.Context, set *FileSet, flags ...string) (*testbed.Provider, error) {
	p, err := b.CA.Issue(ctx, set.Name)
	if err != nil {
		return nil, err
	}
	return p, Publish(ctx, p, set.Dir, flags...)
}

// Import makes a new template in dir, by importing the providers' repositories into a copy
// of s. If an import fails, the result holds whatever that import stored.
func (b Broadside) Import(ctx context.Context, dir string, s StoreTemplate, from ...*testbed.Provider) (StoreTemplate, error) {
	d, err := b.Device(dir, nil, s)
	if err != nil {
		return s, err
	}
	s.store = d.StoreDir()
	for _, p := range from {
		err = errors.Join(err, d.Import(ctx, p))
	}
	return s, err
}

// Versions publishes the old files of a file set and then its new ones. It returns the
// template of a device that has imported the old files, and that of a device that has
// imported both.
func (b Broadside) Versions(ctx context.Context, set *FileSet, flags ...string) (older, newer StoreTemplate, _ error) {
	p, err := b.CA.Issue(ctx, set.Name)
	if err != nil {
		return older, newer, err
	}
	next := func(s StoreTemplate, files string) (StoreTemplate, error) {
		if err := Publish(ctx, p, files, flags...); err != nil {
			return s, err
		}
		return b.Import(ctx, files+"-template", s, p)
	}
	if older, err = next(Blank(), set.Old); err == nil {
		newer, err = next(older, set.Dir)
	}
	return older, newer, err
}

// Templates publishes a file set, and returns the templates of the sender and the receiver.
func (b Broadside) Templates(ctx context.Context, dir string, set *FileSet) (templates [2]StoreTemplate, _ error) {
	provider, err := b.CA.Issue(ctx, set.Name)
	if err != nil {
		return templates, err
	}
	source := filepath.Join(dir, "source")
	for i, own := range set.Own {
		templates[i].Subscribe = []string{set.Name + "/*"}
		if own != "" {
			templates[i].Subscribe = []string{set.Name + "/" + commonFolder + "/*", fmt.Sprintf("%s/own%d/*", set.Name, i)}
			if err := linkTree(own, filepath.Join(source, fmt.Sprint("own", i))); err != nil {
				return templates, err
			}
		}
	}
	if set.Old != "" {
		if err := b.publishAndImport(ctx, &templates[1], filepath.Join(dir, "receiver"), provider, source, set.Old); err != nil {
			return templates, err
		}
	}
	err = b.publishAndImport(ctx, &templates[0], filepath.Join(dir, "sender"), provider, source, set.Dir)
	return templates, err
}

// publishAndImport publishes source with files as its commonFolder, and imports the result into s.
func (b Broadside) publishAndImport(ctx context.Context, s *StoreTemplate, dir string, p *testbed.Provider, source, files string) error {
	err := publishIn(ctx, p, source, files)
	if err == nil {
		*s, err = b.Import(ctx, dir, *s, p)
	}
	return err
}
