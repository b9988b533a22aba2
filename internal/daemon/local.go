package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/deliver/hook"
	"broadside/internal/node"
	"broadside/internal/status"
)

// lockPatience lets a short command that has the store open finish.
const lockPatience = 3 * time.Second

// Local is a device's store and the settings that govern it, opened by this
// process: the daemon, or a command while no daemon runs.
type Local struct {
	dir    string
	trust  *certs.Trust
	store  *filestore.Store
	log    *slog.Logger
	hook   *hook.Runner
	events status.Events

	changing sync.Mutex // one change of settings at a time
	settings atomic.Pointer[settings]
	changed  func() // if set, it is called once new settings are in force
}

// settings are replaced whole, and never changed.
type settings struct {
	cfg    *config.Config
	added  pattern.List // by `subscribe`, and kept in the store
	wanted pattern.List // those and the configuration's
	limits filestore.Limits
}

// Open opens the configured store. log must not wait for its output, because it is called
// while the store commits and while the settings change. NewLog returns such a logger.
func Open(ctx context.Context, cfg *config.Config, log *slog.Logger) (_ *Local, err error) {
	l := &Local{dir: cfg.Store.Dir, trust: certs.NewTrust(cfg.Trust...), log: log, hook: hook.New(cfg.Store.Dir, log)}
	if l.store, err = openStore(ctx, l.dir, l.trust); err != nil {
		return nil, err
	}
	var added pattern.List
	for _, text := range l.store.Subscriptions() {
		pattern, err := pattern.Parse(text)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("read the store: %w", err), l.store.Close())
		}
		added = append(added, pattern)
	}
	l.apply(cfg, added)
	l.store.Watch(l.fileChanged)
	return l, nil
}

func openStore(ctx context.Context, dir string, trust *certs.Trust) (*filestore.Store, error) {
	for giveUp := time.Now().Add(lockPatience); ; {
		store, err := filestore.Open(dir, trust)
		if err == nil {
			return store, nil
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

// Close commits what is pending, releases the store, and runs on_update for the
// files that have changed.
func (l *Local) Close(ctx context.Context) error {
	err := l.store.Close()
	l.hook.Drain(ctx)
	return err
}

// Config returns the configuration in force.
func (l *Local) Config() *config.Config { return l.settings.Load().cfg }

func (l *Local) wanted() pattern.List { return l.settings.Load().wanted }

func (l *Local) apply(cfg *config.Config, added pattern.List) {
	s := &settings{cfg: cfg, added: added, wanted: pattern.Union(cfg.Subscribe, added)}
	s.limits = filestore.Limits{Quota: cfg.Store.Quota, Reserve: reserve(l.dir, cfg.Store.Reserve), Wanted: s.wanted.Match}
	l.store.SetLimits(s.limits)
	l.hook.SetCommand(cfg.OnUpdate)
	l.settings.Store(s)
	if l.changed != nil {
		l.changed()
	}
}

func (l *Local) seeding() (config.Seeding, pattern.List) {
	s := l.settings.Load()
	return s.cfg.Seeding, s.wanted
}

func (l *Local) reconfigure(cfg *config.Config) error {
	l.changing.Lock()
	defer l.changing.Unlock()
	old := l.settings.Load()
	if err := l.store.SetAuthorities(cfg.Trust...); err != nil {
		return errors.Join(err, l.store.SetAuthorities(old.cfg.Trust...))
	}
	l.apply(cfg, old.added)
	return nil
}

// fileChanged reports a changed file to the log, the event stream and the on_update command.
// The store calls it with its commit lock held, so it must not wait: each of the three only
// adds to a bounded queue.
func (l *Local) fileChanged(c *certs.Certificate, present bool) {
	if present {
		l.log.Info("file updated", "file", c.Provider+"/"+c.Name, "version", c.Version, "size", c.Size)
	} else {
		l.log.Info("file removed", "file", c.Provider+"/"+c.Name, "version", c.Version)
	}
	change := hook.ChangeOf(l.dir, c, present)
	l.events.Publish(status.Event{Type: change.Type(), File: &change.ChangedFile})
	l.hook.Add(change)
}

func (l *Local) runHook(ctx context.Context) {
	l.hook.Run(ctx, func(yield func(*certs.Certificate, bool) bool) {
		for _, id := range l.store.IDs() {
			if f := l.store.File(id); f.Held != nil && !f.Held.IsCatalogue() && !yield(f.Held, f.Whole && !f.Held.Withdrawn) {
				return
			}
		}
	})
}

// Files returns what the daemon would answer to GET /v1/files.
func (l *Local) Files() status.Files {
	// This node is only asked, and never run.
	return l.list(node.New(node.Config{Store: l.store, Trust: l.trust, Subscribe: l.wanted(), Log: l.log}).Report(0))
}

// Import takes what is subscribed from a repository.
func (l *Local) Import(ctx context.Context, src importer.Source, progress func(importer.Progress)) (importer.Report, error) {
	return importer.Import(ctx, src, l.store, l.wanted(), progress)
}
