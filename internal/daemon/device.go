package daemon

import (
	"context"
	"io"
	"sync"
	"time"

	"broadside/filestore"
	"broadside/internal/importer"
	"broadside/internal/node"
	"broadside/internal/status"
	"broadside/internal/version"
	"broadside/internal/want"
)

// A device is the running daemon as the status socket shows it.
type device struct {
	engine  *engine
	radio   *radio
	store   *filestore.Store
	imports sync.RWMutex // each import holds it for reading
}

func (d *device) report() (r node.Report) {
	d.engine.call(func(now time.Duration) { r = d.engine.node.Report(now) })
	return r
}

func (d *device) Status() status.Status {
	r := d.report()
	files, health := r.Summary()
	s := status.Status{
		Version:       version.String(),
		UptimeSeconds: d.engine.now().Round(time.Millisecond).Seconds(),
		Peers:         len(r.Peers.Peers),
		Files:         files,
		Bytes:         r.Bytes,
		Counters:      r.Counters,
		Health:        health,
	}
	d.radio.report(&s)
	return s
}

func (d *device) Files() status.Files { return status.Files{Files: d.report().Files()} }
func (d *device) Peers() status.Peers { return d.report().Peers }

func (d *device) subscribed() (l want.List) {
	d.engine.call(func(time.Duration) { l = d.engine.node.Subscriptions() })
	return l
}

func (d *device) Subscriptions() status.Subscriptions {
	s := status.Subscriptions{Subscriptions: []string{}}
	for _, p := range d.subscribed() {
		s.Subscriptions = append(s.Subscriptions, p.String())
	}
	return s
}

// Import works on the store directly. The node notices the changes by itself.
func (d *device) Import(ctx context.Context, conn io.ReadWriteCloser) error {
	if !d.imports.TryRLock() {
		return context.Canceled
	}
	defer d.imports.RUnlock()
	return importer.ServeRemote(ctx, conn, d.store, d.subscribed())
}
