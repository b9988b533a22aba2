package tool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"broadside/internal/test/rig/testbed"
)

// A Stock is a store to copy for each run, and its subscriptions.
type Stock struct {
	Subscribe []string
	store     string // empty for a blank device
}

// Blank is the stock of a device that has nothing and wants everything.
func Blank() Stock { return Stock{Subscribe: []string{"*"}} }

// Publish makes files the provider's shared folder, and publishes that.
func Publish(ctx context.Context, p *testbed.Provider, files string, flags ...string) error {
	return publishIn(ctx, p, p.Repo+"-source", files, flags...)
}

func publishIn(ctx context.Context, p *testbed.Provider, source, files string, flags ...string) error {
	shared := filepath.Join(source, sharedFolder)
	if err := errors.Join(os.RemoveAll(shared), linkTree(files, shared)); err != nil {
		return err
	}
	return p.Publish(ctx, source, flags...)
}

// Offer publishes a cargo under a new provider.
func (b Broadside) Offer(ctx context.Context, c *Cargo, flags ...string) (*testbed.Provider, error) {
	p, err := b.CA.Issue(ctx, c.Name)
	if err != nil {
		return nil, err
	}
	return p, Publish(ctx, p, c.Dir, flags...)
}

// Import returns, in dir, what a stock becomes by importing. If an import fails,
// the result holds what it kept.
func (b Broadside) Import(ctx context.Context, dir string, s Stock, from ...*testbed.Provider) (Stock, error) {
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

// Versions publishes a cargo's old files and then its new ones. It returns the
// stock of a device that has imported the first, and of one that has imported both.
func (b Broadside) Versions(ctx context.Context, c *Cargo, flags ...string) (older, newer Stock, _ error) {
	p, err := b.CA.Issue(ctx, c.Name)
	if err != nil {
		return older, newer, err
	}
	next := func(s Stock, files string) (Stock, error) {
		if err := Publish(ctx, p, files, flags...); err != nil {
			return s, err
		}
		return b.Import(ctx, files+"-stock", s, p)
	}
	if older, err = next(Blank(), c.Old); err == nil {
		newer, err = next(older, c.Dir)
	}
	return older, newer, err
}

// Stocks publishes a cargo, and returns the sender's stock and the receiver's.
func (b Broadside) Stocks(ctx context.Context, dir string, c *Cargo) (stocks [2]Stock, _ error) {
	provider, err := b.CA.Issue(ctx, c.Name)
	if err != nil {
		return stocks, err
	}
	source := filepath.Join(dir, "source")
	for i, own := range c.Own {
		stocks[i].Subscribe = []string{c.Name + "/*"}
		if own != "" {
			stocks[i].Subscribe = []string{c.Name + "/" + sharedFolder + "/*", fmt.Sprintf("%s/own%d/*", c.Name, i)}
			if err := linkTree(own, filepath.Join(source, fmt.Sprint("own", i))); err != nil {
				return stocks, err
			}
		}
	}
	if c.Old != "" {
		if err := b.fill(ctx, &stocks[1], filepath.Join(dir, "receiver"), provider, source, c.Old); err != nil {
			return stocks, err
		}
	}
	err = b.fill(ctx, &stocks[0], filepath.Join(dir, "sender"), provider, source, c.Dir)
	return stocks, err
}

// fill publishes source with files as its shared folder, and imports the result.
func (b Broadside) fill(ctx context.Context, s *Stock, dir string, p *testbed.Provider, source, files string) error {
	err := publishIn(ctx, p, source, files)
	if err == nil {
		*s, err = b.Import(ctx, dir, *s, p)
	}
	return err
}
