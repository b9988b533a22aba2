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

// storeLockTimeout is how long to wait for another process to close the store. It is enough
// for a short command to finish.
const storeLockTimeout = 3 * time.Second

// LocalStore is a device's store, opened by this process, together with the settings that apply to
// it. The daemon uses it, and so does a command when no daemon is running.
type LocalStore struct {
	dir    string
	trust  *certs.Trust
	store  *filestore.Store
	log    *slog.Logger
	hook   *hook.Runner
	events status.Events

	// settingsMu allows only one change of the settings at a time. Readers do not need it.
	settingsMu sync.Mutex
	settings   atomic.Pointer[settings]
	// onSettingsChanged, if not nil, is called after new settings have been stored.
	onSettingsChanged func()
}

// A settings value is never modified. A change replaces the whole value.
type settings struct {
	cfg *config.Config
	// added holds the subscriptions made with `broadside subscribe`. The store saves them.
	added pattern.List
	// subscribed is the union of added and the subscriptions in the configuration file.
	subscribed pattern.List
	limits     filestore.Limits
}

// Open opens the configured store. log must not wait for its output, because it is called
// while the store commits and while the settings change. NewLog returns such a logger.
func Open(ctx context.Context, cfg *config.Config, log *slog.Logger) (_ *LocalStore, err error) {
	l := &LocalStore{dir: cfg.Store.Dir, trust: certs.NewTrust(cfg.Trust...), log: log, hook: hook.New(cfg.Store.Dir, log)}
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
	for deadline := time.Now().Add(storeLockTimeout); ; {
		store, err := filestore.Open(dir, trust)
		if err == nil {
			return store, nil
		}
		if !errors.Is(err, filestore.ErrLocked) {
			return nil, fmt.Errorf("%w\nCheck `dir` under [store], and that this user may write there", err)
		}
		if time.Now().After(deadline) {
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
func (l *LocalStore) Close(ctx context.Context) error {
	err := l.store.Close()
	l.hook.Drain(ctx)
	return err
}

// Config returns the current configuration.
func (l *LocalStore) Config() *config.Config { return l.settings.Load().cfg }

func (l *LocalStore) subscribed() pattern.List { return l.settings.Load().subscribed }

func (l *LocalStore) apply(cfg *config.Config, added pattern.List) {
	s := &settings{cfg: cfg, added: added, subscribed: pattern.Union(cfg.Subscribe, added)}
	s.limits = filestore.Limits{Quota: cfg.Store.Quota, Reserve: reserveBytes(l.dir, cfg.Store.Reserve), Wanted: s.subscribed.Match}
	l.store.SetLimits(s.limits)
	l.hook.SetCommand(cfg.OnUpdate)
	l.settings.Store(s)
	if l.onSettingsChanged != nil {
		l.onSettingsChanged()
	}
}

func (l *LocalStore) polling() (config.Polling, pattern.List) {
	s := l.settings.Load()
	return s.cfg.Polling, s.subscribed
}

func (l *LocalStore) reconfigure(cfg *config.Config) error {
	l.settingsMu.Lock()
	defer l.settingsMu.Unlock()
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
func (l *LocalStore) fileChanged(c *certs.Certificate, present bool) {
	if present {
		l.log.Info("file updated", "file", c.Provider+"/"+c.Name, "version", c.Version, "size", c.Size)
	} else {
		l.log.Info("file removed", "file", c.Provider+"/"+c.Name, "version", c.Version)
	}
	change := hook.ChangeOf(l.dir, c, present)
	l.events.Publish(status.Event{Type: change.Type(), File: &change.ChangedFile})
	l.hook.Add(change)
}

// runHook runs the on_update command for changed files until ctx ends.
func (l *LocalStore) runHook(ctx context.Context) {
	l.hook.Run(ctx, func(yield func(*certs.Certificate, bool) bool) {
		for _, id := range l.store.IDs() {
			f := l.store.File(id)
			if f.Held == nil || f.Held.IsCatalogue() {
				continue
			}
			if !yield(f.Held, f.Whole && !f.Held.Withdrawn) {
				return
			}
		}
	})
}

// Files returns what the daemon would answer to GET /v1/files.
func (l *LocalStore) Files() status.Files {
	// This node never runs. It exists only to produce the report.
	return l.listFiles(node.New(node.Config{Store: l.store, Trust: l.trust, Subscribe: l.subscribed(), Log: l.log}).Report(0))
}

// Import copies the subscribed files from a repository into the store.
func (l *LocalStore) Import(ctx context.Context, src importer.Source, progress func(importer.Progress)) (importer.Report, error) {
	return importer.Import(ctx, src, l.store, l.subscribed(), progress)
}
