// Package erra sends a file to one node of a network. Each portion of the file takes its own random
// route through all the other nodes. The package does not touch sync or the store.
// docs/modes/erra.md describes it, and names the paper that defines the protocol.
package erra

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"broadside/internal/base/text"
	"broadside/internal/mode"
	"broadside/internal/status"
)

// Config holds the settings of the [erra] section.
type Config struct {
	Port      uint16
	Bootstrap netip.Addr
	Inbox     string
	Quota     uint64 // the most bytes that the inbox may hold
	Disks     mode.Disks
}

// A Mode implements mode.Mode for ERRA. It works on only one interface.
type Mode struct {
	cfg         Config
	counters    mode.Counters
	fileCounter atomic.Uint32        // the number of files sent so far; its low byte is the header's counter
	node        atomic.Pointer[node] // nil while there is no address
}

// New returns the mode.
func New(cfg Config) *Mode { return &Mode{cfg: cfg} }

// Run implements mode.Mode. ERRA has no work to do without a network.
func (*Mode) Run(context.Context) error { return nil }

// Serve implements mode.Mode.
func (m *Mode) Serve(ctx context.Context, link mode.Link) error {
	listener, err := link.Listen(ctx, m.cfg.Port)
	if err != nil {
		return fmt.Errorf("%w\nStop what has that port, or change erra.port on every node", err)
	}
	defer listener.Close()
	in, err := openInbox(folder{m.cfg.Inbox, m.cfg.Quota, m.cfg.Disks}, &m.counters)
	if errors.Is(err, mode.ErrLaterFormat) {
		return fmt.Errorf("%w\nInstall that release again, or set erra.inbox to another folder", err)
	} else if err != nil {
		return fmt.Errorf("%w\nSet erra.inbox to a folder that the daemon may write", err)
	}
	defer in.close()
	group, ctx := mode.NewGroup(ctx)
	n := newNode(ctx, m, link, in)
	m.node.Store(n)
	defer m.node.Store(nil)
	limiter := mode.ConnectionLimiter{MaxTotal: maxConnections, MaxPerAddress: maxConnections / 2, Counters: &m.counters}
	group.Go(func() error { return limiter.Accept(ctx, listener, n.receive) })
	group.Go(func() error { return in.expireLoop(ctx) })
	if !n.nodeList.isBootstrap() {
		group.Go(func() error { return n.maintainMembership(ctx) })
	}
	return group.Wait()
}

// Detail is the mode's part of the status.
type Detail struct {
	Address   netip.Addr   `json:"address,omitzero"`
	Bootstrap netip.Addr   `json:"bootstrap"`
	Joined    bool         `json:"joined"`
	Nodes     []netip.Addr `json:"nodes"`
}

// Report implements mode.Mode.
func (m *Mode) Report() mode.Report {
	d := Detail{Bootstrap: m.cfg.Bootstrap, Nodes: []netip.Addr{}}
	counts := m.counters.Snapshot()
	if n := m.node.Load(); n != nil {
		d.Address = n.link.Addr()
		d.Joined = n.nodeList.joined()
		d.Nodes = append(d.Nodes, n.nodeList.nodes()...)
	}
	network := text.Count(len(d.Nodes), "node")
	if !d.Joined {
		network = "looking for the bootstrap at " + d.Bootstrap.String()
	}
	return mode.Report{
		Summary: fmt.Sprintf("%s; files: %d received, %d sent; %s relayed",
			network, counts["files_received"], counts["files_sent"], text.Bytes(counts["bytes_relayed"])),
		Counters: counts, Detail: d,
	}
}

// Routes implements mode.Mode.
func (m *Mode) Routes() map[string]status.Route {
	return map[string]status.Route{sendPath: status.Job(m.serveSend)}
}
