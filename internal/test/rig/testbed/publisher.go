package testbed

import (
	"context"
	"os"
	"path/filepath"
	"strings"
)

// A CA is a certificate authority, with the keys and repositories of its providers.
type CA struct {
	// Trust is the line in ca.pub.
	Trust string

	program Program
	dir     string
}

// NewCA makes a CA that keeps everything under dir.
func (p Program) NewCA(ctx context.Context, dir string) (*CA, error) {
	if _, err := p.Run(ctx, "ca", "init", "--dir", dir); err != nil {
		return nil, err
	}
	line, err := os.ReadFile(filepath.Join(dir, "ca.pub"))
	if err != nil {
		return nil, err
	}
	return &CA{Trust: strings.TrimSpace(string(line)), program: p, dir: dir}, nil
}

// A Provider is a key, and a repository that only it publishes to.
type Provider struct {
	Name string
	Key  string // the key file
	Repo string

	program Program
}

// Issue makes a provider's key, or replaces it.
func (c *CA) Issue(ctx context.Context, name string) (*Provider, error) {
	base := filepath.Join(c.dir, "provider-"+name)
	p := &Provider{Name: name, Key: base + ".key", Repo: base + ".repo", program: c.program}
	if _, err := c.program.Run(ctx, "ca", "issue", "--dir", c.dir, "--out", p.Key, name); err != nil {
		return nil, err
	}
	return p, nil
}

// Publish signs what has changed in folder, and adds it to the provider's repository.
func (p *Provider) Publish(ctx context.Context, folder string, flags ...string) error {
	_, err := p.program.Run(ctx, append([]string{"publish", "--key", p.Key, "--repo", p.Repo, folder}, flags...)...)
	return err
}
