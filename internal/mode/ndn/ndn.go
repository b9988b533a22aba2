// Package ndn lets any Named Data Networking application in or near the car fetch the device's
// files, and find out what the neighbours offer. It connects the packages below it, and answers the
// management commands of NFD, the standard NDN forwarder. It never writes to the store.
// docs/modes/ndn.md describes the mode.
package ndn

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/text"
	"broadside/internal/base/wake"
	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/ndn/face"
	"broadside/internal/mode/ndn/files"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/group"
	"broadside/internal/mode/ndn/packet"
	"broadside/internal/node"
	"broadside/internal/status"
)

var loopback = mode.Link{Interface: "lo", Prefix: netip.MustParsePrefix("127.0.0.1/8")}

// Config is what the mode needs from the daemon.
type Config struct {
	config.NDN // its Socket must be set
	Store      *filestore.Store
	Trust      *certs.Trust
	Neighbours func() []node.Neighbour // returns the neighbours that raw sync hears
}

// A Mode implements mode.Mode for NDN.
type Mode struct {
	cfg      Config
	id       uint32
	counters mode.Counters
	faces    face.Faces

	mu     sync.Mutex
	groups map[string]*group.Group // by interface
}

// New returns the mode.
func New(cfg Config) *Mode {
	m := &Mode{cfg: cfg, id: max(rand.Uint32(), 1), groups: map[string]*group.Group{}}
	m.faces = face.Faces{Forwarder: forward.New(&m.counters), Counters: &m.counters}
	return m
}

// Run implements mode.Mode.
func (m *Mode) Run(ctx context.Context) error {
	tasks, ctx := mode.NewGroup(ctx)
	fw := m.faces.Forwarder
	tasks.Go(func() error { return (&files.Producer{Store: m.cfg.Store, Trust: m.cfg.Trust, Forwarder: fw}).Run(ctx) })
	tasks.Go(func() error { return (&manager{forwarder: fw}).run(ctx) })
	tasks.Go(func() error {
		for wake.Sleep(ctx, time.Second) {
			fw.Expire()
		}
		return nil
	})
	tasks.Go(func() error {
		l, err := status.ListenUnix(ctx, m.cfg.Socket)
		if err != nil {
			return fmt.Errorf("%w\nChoose another place with `socket` under [ndn]", err)
		}
		return m.faces.Accept(ctx, l, true)
	})
	tasks.Go(func() error { return m.acceptTCP(ctx, loopback) })
	tasks.Go(func() error {
		udp, err := m.listenUDP(ctx, loopback)
		if err != nil {
			return err
		}
		return udp.Run(ctx, func([]byte, netip.Addr) bool { return false })
	})
	return tasks.Wait()
}

const portHint = "%w\nStop the other NDN forwarder, or change `port` under [ndn]"

func (m *Mode) acceptTCP(ctx context.Context, link mode.Link) error {
	l, err := link.Listen(ctx, m.cfg.Port)
	if err != nil {
		return fmt.Errorf(portHint, err)
	}
	return m.faces.Accept(ctx, l, link == loopback)
}

func (m *Mode) listenUDP(ctx context.Context, link mode.Link) (*face.UDP, error) {
	conn, err := link.ListenUDP(ctx, m.cfg.Port)
	if err != nil {
		return nil, fmt.Errorf(portHint, err)
	}
	return m.faces.NewUDP(link, conn), nil
}

// Serve implements mode.Mode.
func (m *Mode) Serve(ctx context.Context, link mode.Link) error {
	udp, err := m.listenUDP(ctx, link)
	if err != nil {
		return err
	}
	tasks, ctx := mode.NewGroup(ctx)
	cfg := group.Config{
		NDN: m.cfg.NDN, Address: link.Addr(), ID: m.id, Forwarder: m.faces.Forwarder, Counters: &m.counters, HasNewNeighbour: m.newNeighbourCheck(),
		Broadcast: func(p packet.Packet) { udp.Broadcast(p, m.cfg.Port) },
		Connect: func(peer netip.Addr) (*forward.Face, func()) {
			if m.cfg.Transport == "udp" {
				return udp.Pin(netip.AddrPortFrom(peer, m.cfg.Port))
			}
			f, run := m.faces.Dial(link, netip.AddrPortFrom(peer, m.cfg.Port))
			faceCtx, release := context.WithCancel(ctx)
			tasks.Go(func() error {
				run(faceCtx)
				return nil
			})
			return f, release
		},
	}
	if !link.Prefix.Contains(cfg.Owner) {
		cfg.Owner = wifiDirectOwner(link)
	}
	g := group.New(cfg)
	m.setGroup(link.Interface, g)
	defer m.setGroup(link.Interface, nil)
	tasks.Go(func() error { return g.Run(ctx) })
	tasks.Go(func() error { return udp.Run(ctx, g.HandleHello) })
	tasks.Go(func() error { return m.acceptTCP(ctx, link) })
	return tasks.Wait()
}

// newNeighbourCheck returns the function for group.Config.HasNewNeighbour. That function returns
// true at most once a second, because anyone can make up new addresses.
func (m *Mode) newNeighbourCheck() func() bool {
	var last time.Time
	return func() bool {
		since := time.Since(last)
		if since < time.Second || !slices.ContainsFunc(m.cfg.Neighbours(), func(n node.Neighbour) bool { return n.Age < min(since, 2*time.Second) }) {
			return false
		}
		last = time.Now()
		return true
	}
}

func (m *Mode) setGroup(name string, g *group.Group) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.groups[name] = g
	if g == nil {
		delete(m.groups, name)
	}
}

// Detail is the mode's part of the status.
type Detail struct {
	forward.Sizes
	Groups map[string]group.State `json:"groups"` // by interface
}

// Report implements mode.Mode.
func (m *Mode) Report() mode.Report {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := Detail{m.faces.Forwarder.Sizes(), map[string]group.State{}}
	var lines []string
	for _, name := range slices.Sorted(maps.Keys(m.groups)) {
		s := m.groups[name].State()
		line := "owner with "
		d.Groups[name] = s
		if s.Role != "owner" {
			line = fmt.Sprintf("member of %s's group with ", s.Owner)
		}
		lines = append(lines, line+text.Count(len(s.Peers), "peer"))
	}
	return mode.Report{Summary: strings.Join(lines, "; "), Counters: m.counters.Snapshot(), Detail: d}
}

// RoutesPath is the route on the status socket that returns a Table.
const RoutesPath = "/v1/ndn/routes"

// A Table is the FIB (forwarding information base), without the names under /localhost and
// /localhop.
type Table struct {
	Routes []Route `json:"routes"`
}

// A Route says through which face a prefix can be reached.
type Route struct {
	Prefix string `json:"prefix"`
	Face   string `json:"face"`
	Local  bool   `json:"local"`
	Cost   uint64 `json:"cost"`
}

// Routes implements mode.Mode.
func (m *Mode) Routes() map[string]status.Route {
	return map[string]status.Route{RoutesPath: status.Query(func() Table {
		t := Table{[]Route{}}
		for _, r := range m.faces.Forwarder.Routes() {
			if !forward.IsScoped(r.Prefix) {
				t.Routes = append(t.Routes, Route{r.Prefix.String(), r.Face.Remote, r.Via == nil, r.Cost})
			}
		}
		return t
	})}
}
