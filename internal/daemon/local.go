package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/config"
	"broadside/internal/importer"
	"broadside/internal/node"
	"broadside/internal/status"
)

// lockPatience lets a short command that has the store open finish.
const lockPatience = 3 * time.Second

// Local is a device's store, opened by this process.
type Local struct {
	cfg   *config.Config
	trust *certs.Trust
	store *filestore.Store
}

// Open opens the configured store, for a command that works while no daemon
// runs.
func Open(ctx context.Context, cfg *config.Config) (*Local, error) {
	l := &Local{cfg: cfg, trust: certs.NewTrust(cfg.Trust...)}
	for giveUp := time.Now().Add(lockPatience); ; {
		var err error
		if l.store, err = filestore.Open(cfg.Store.Dir, l.trust); err == nil {
			return l, nil
		}
		if !errors.Is(err, filestore.ErrLocked) {
			return nil, fmt.Errorf("%w\nCheck `dir` under [store], and that this user may write there", err)
		}
		if time.Now().After(giveUp) {
			return nil, fmt.Errorf("%w\nStop that process, or give this one its own `dir` under [store]", err)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Close commits what is pending and releases the store.
func (l *Local) Close() error { return l.store.Close() }

func (l *Local) nodeConfig(log *slog.Logger) node.Config {
	return node.Config{
		Store: l.store, Trust: l.trust, Subscribe: l.cfg.Subscribe,
		Random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), Log: log,
	}
}

// offlineNode returns a node that is only asked, and never run.
func (l *Local) offlineNode() (*node.Node, error) {
	return node.New(l.nodeConfig(slog.New(slog.DiscardHandler)))
}

// Files returns what the daemon would answer to GET /v1/files.
func (l *Local) Files() (status.Files, error) {
	n, err := l.offlineNode()
	if err != nil {
		return status.Files{}, err
	}
	return status.Files{Files: n.Report(0).Files()}, nil
}

// Import takes what is subscribed from a repository.
func (l *Local) Import(ctx context.Context, src importer.Source, progress func(importer.Progress)) (importer.Report, error) {
	n, err := l.offlineNode()
	if err != nil {
		return importer.Report{}, err
	}
	return importer.Import(ctx, src, l.store, n.Subscriptions(), progress)
}
