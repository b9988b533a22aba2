package daemon

import (
	"context"
	"sync/atomic"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/node/engine"
	"broadside/internal/status"
)

// A secondNodeSlot holds the device's second node, if it has one. The second node syncs over
// TCP, and uses the same store as the primary node, which syncs over the radio.
type secondNodeSlot struct {
	node atomic.Pointer[secondNode]
}

// A secondNode is the daemon's handle on the second node. The daemon never calls that node's
// engine directly. It sends requests to serve, which runs on a goroutine of the TCP mode. A
// panic or a hang in the node therefore affects only that mode.
type secondNode struct {
	// reportRequests carries the channels on which the daemon waits for a report.
	reportRequests chan chan node.Report
	// settingsChanged is notified when the subscriptions or the trusted CAs change.
	settingsChanged wake.Signal
	health          atomic.Pointer[[]status.Warning]
}

// A secondNodeEngine is the part of engine.Engine that a secondNode uses.
type secondNodeEngine interface {
	Report() node.Report
	Health() []status.Warning
	Reconfigure(pattern.List)
}

func newSecondNode() *secondNode {
	return &secondNode{reportRequests: make(chan chan node.Report), settingsChanged: wake.NewSignal()}
}

// secondNodeTimeout is the longest that a status request waits for the second node.
const secondNodeTimeout = time.Second

// addReport adds the second node's report to r. It leaves r unchanged if there is no second
// node, or if the node does not answer in time.
func (slot *secondNodeSlot) addReport(r *node.Report) {
	n := slot.node.Load()
	if n == nil {
		return
	}
	reply := make(chan node.Report, 1)
	timeout := time.After(secondNodeTimeout)
	select {
	case n.reportRequests <- reply:
	case <-timeout:
		return
	}
	select {
	case report := <-reply:
		r.Add(report)
	case <-timeout:
	}
}

// health returns the second node's warnings without waiting for it. They may be up to a second
// old.
func (slot *secondNodeSlot) health() []status.Warning {
	if n := slot.node.Load(); n != nil {
		if warnings := n.health.Load(); warnings != nil {
			return *warnings
		}
	}
	return nil
}

func (slot *secondNodeSlot) notifySettingsChanged() {
	if n := slot.node.Load(); n != nil {
		n.settingsChanged.Notify()
	}
}

// serve answers the daemon's requests by calling e, until ctx ends.
func (n *secondNode) serve(ctx context.Context, e secondNodeEngine, subscribed func() pattern.List) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case reply := <-n.reportRequests:
			reply <- e.Report()
		case <-tick:
			n.health.Store(new(e.Health()))
		case <-n.settingsChanged:
			e.Reconfigure(subscribed())
		}
	}
}

// newSecondNode implements Host.NewSecondNode.
func (d *daemon) newSecondNode(cfg node.Config) (*engine.Engine, func(context.Context)) {
	slot := &d.secondNode
	changes := d.local.store.NewChangeReader()
	cfg.Secondary = true
	cfg.Changes = changes.Changes
	n := newSecondNode()
	// Register the node before its engine reads the subscriptions, or it could miss a change.
	slot.node.Store(n)
	context.AfterFunc(cfg.Context, func() {
		slot.node.CompareAndSwap(n, nil)
		changes.Close()
	})
	e := d.newEngine(cfg)
	return e, func(ctx context.Context) { n.serve(ctx, e, d.local.subscribed) }
}
