package daemon

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/content/importer/poll"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/node/engine"
	"broadside/internal/radio"
	"broadside/internal/status"
	"broadside/internal/version"
)

// A device is the running daemon, as the status socket shows it.
type device struct {
	local   *Local
	engine  *engine.Engine
	radio   *radio.Manager
	sources *poll.Poller // the node notices by itself what it stores

	extension Extension
	lodging   lodging

	path     string         // of the configuration
	started  *config.Config // as it was at the start
	reloaded atomic.Pointer[status.Warning]

	requests sync.RWMutex // each that may write to the store holds it for reading
}

func (d *device) report() node.Report {
	r := d.engine.Report()
	d.lodging.addReport(&r)
	return r
}

func (d *device) Status() status.Status {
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

func (d *device) health(ofModes []status.Warning) []status.Warning {
	all := append([]status.Warning{}, slices.Concat(ofModes, d.engine.Health(), d.lodging.health(), d.radio.Health(), d.sources.Health(), d.local.spaceHealth(), d.local.hook.Health())...)
	if w := d.reloaded.Load(); w != nil {
		all = append(all, *w)
	}
	slices.SortFunc(all, func(a, b status.Warning) int {
		return cmp.Or(strings.Compare(a.Code, b.Code), strings.Compare(a.Message, b.Message))
	})
	return slices.Compact(all) // both nodes know what concerns the store
}

func (d *device) Files() status.Files                 { return d.local.list(d.report()) }
func (d *device) Peers() status.Peers                 { return d.report().Peers }
func (d *device) Events() *status.Events              { return &d.local.events }
func (d *device) Subscriptions() status.Subscriptions { return d.local.Subscriptions() }

func (d *device) Subscribe(p pattern.Pattern) (status.Change, error) {
	return whileOpen(d, func() (status.Change, error) { return d.local.Subscribe(p) })
}

func (d *device) Unsubscribe(p pattern.Pattern) (status.Change, error) {
	return whileOpen(d, func() (status.Change, error) { return d.local.Unsubscribe(p) })
}

func (d *device) reconsider() {
	d.engine.Reconfigure(d.local.wanted())
	d.lodging.reconsider()
	d.sources.Reconfigure()
}

func (d *device) Verify(ctx context.Context, progress func(status.Verification)) (status.Verification, error) {
	return whileOpen(d, func() (status.Verification, error) { return d.local.Verify(ctx, progress) })
}

// Import works on the store directly. The node notices the changes by itself.
func (d *device) Import(ctx context.Context, conn io.ReadWriteCloser) error {
	_, err := whileOpen(d, func() (any, error) { return nil, importer.ServeRemote(ctx, conn, d.local.store, d.local.wanted()) })
	return err
}

// whileOpen keeps the daemon from closing the store under a request.
func whileOpen[T any](d *device, do func() (T, error)) (value T, _ error) {
	if !d.requests.TryRLock() {
		return value, context.Canceled
	}
	defer d.requests.RUnlock()
	return do()
}
