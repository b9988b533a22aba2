package daemon

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/status"
	"broadside/internal/version"
)

func (d *daemon) report() node.Report {
	r := d.engine.Report()
	d.secondNode.addReport(&r)
	return r
}

func (d *daemon) Status() status.Status {
	r := d.report()
	maps.Copy(r.Counters.Dropped, d.radio.Drops())
	modes, modeHealth := d.extension.Report()
	return status.Status{
		Version:       version.String(),
		UptimeSeconds: d.engine.Now().Round(time.Millisecond).Seconds(),
		Radio:         d.radio.State(),
		Peers:         len(r.Peers.Peers),
		Files:         r.Count(),
		Providers:     r.Providers(time.Now()),
		Store:         d.local.space(),
		Transfers:     r.Transfers(),
		Sources:       append([]status.Source{}, d.sources.State()...),
		Modes:         modes,
		Bytes:         r.Bytes,
		Counters:      r.Counters,
		Health:        d.health(modeHealth),
	}
}

func (d *daemon) health(modeWarnings []status.Warning) []status.Warning {
	all := append([]status.Warning{}, slices.Concat(modeWarnings, d.engine.Health(), d.secondNode.health(), d.radio.Health(), d.sources.Health(), d.local.storeHealth(), d.local.hook.Health())...)
	if w := d.reloadWarning.Load(); w != nil {
		all = append(all, *w)
	}
	slices.SortFunc(all, func(a, b status.Warning) int {
		return cmp.Or(strings.Compare(a.Code, b.Code), strings.Compare(a.Message, b.Message))
	})
	// Both nodes report the warnings about the store, so there can be duplicates.
	return slices.Compact(all)
}

func (d *daemon) Files() status.Files                 { return d.local.listFiles(d.report()) }
func (d *daemon) Peers() status.Peers                 { return d.report().Peers }
func (d *daemon) Events() *status.Events              { return &d.local.events }
func (d *daemon) Subscriptions() status.Subscriptions { return d.local.Subscriptions() }

func (d *daemon) Subscribe(p pattern.Pattern) (status.Change, error) {
	return withStoreOpen(d, func() (status.Change, error) { return d.local.Subscribe(p) })
}

func (d *daemon) Unsubscribe(p pattern.Pattern) (status.Change, error) {
	return withStoreOpen(d, func() (status.Change, error) { return d.local.Unsubscribe(p) })
}

func (d *daemon) Verify(ctx context.Context, progress func(status.Verification)) (status.Verification, error) {
	return withStoreOpen(d, func() (status.Verification, error) { return d.local.Verify(ctx, progress) })
}

// Import writes directly to the store. The node learns of the changes from the store.
func (d *daemon) Import(ctx context.Context, conn io.ReadWriteCloser) error {
	_, err := withStoreOpen(d, func() (any, error) { return nil, importer.ServeRemote(ctx, conn, d.local.store, d.local.subscribed()) })
	return err
}

// withStoreOpen calls do, and keeps the daemon from closing the store until do returns. It
// returns context.Canceled if the daemon is already closing the store.
func withStoreOpen[T any](d *daemon, do func() (T, error)) (value T, _ error) {
	locked := d.requests.TryRLock()
	if !locked {
		return value, context.Canceled
	}
	defer d.requests.RUnlock()
	return do()
}
