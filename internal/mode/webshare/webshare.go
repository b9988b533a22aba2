// Package webshare is a web proxy that asks neighbouring devices for documents when the internet
// cannot be reached. It does not touch sync or the store. docs/modes/webshare.md describes it.
package webshare

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"broadside/internal/base/text"
	"broadside/internal/base/wake"
	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/group"
	"broadside/internal/mode/webshare/proxy"
	"broadside/internal/status"
)

// retryInterval is how soon a URL in webshare.keep is tried again while its origin cannot be
// reached.
const retryInterval = 30 * time.Second

// A Mode implements mode.Mode for web sharing.
type Mode struct {
	cfg      config.Webshare
	radio    string // the name of the radio's interface
	counters mode.Counters
	cache    *cache.Cache
	node     *group.Node
	web      *proxy.Transport

	loading sync.Mutex
	loaded  bool

	mu            sync.Mutex
	notShared     map[string]error // why each URL in webshare.keep cannot be shared, or nil
	laterCacheDir string           // the folder of a later release's cache, or ""
}

// New returns the mode.
func New(cfg *config.Config, disks mode.Disks) *Mode {
	m := &Mode{cfg: cfg.Webshare, radio: cfg.Radio.Interface, cache: cache.New(cfg.WebshareDir(), cfg.Webshare.Quota, disks), notShared: map[string]error{}}
	m.node = group.New(group.Config{Port: m.cfg.Port, Channels: m.cfg.Channels, Rate: cfg.Radio.BroadcastRate, Cache: m.cache, Counters: &m.counters})
	m.web = &proxy.Transport{Cache: m.cache, AskNeighbours: m.node.Fetch, Policy: m.cfg.PrivateOrigins, Counters: &m.counters}
	return m
}

// load reads the cache from the disk, unless it has been loaded already.
func (m *Mode) load() error {
	m.loading.Lock()
	defer m.loading.Unlock()
	if m.loaded {
		return nil
	}
	if err := m.cache.Load(m.web.Policy.AllowsEntry); err != nil {
		return fmt.Errorf("%w\nSet webshare.dir to a folder that the daemon may write", err)
	}
	laterCacheDir := m.cache.LaterFormatDir()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.loaded = true
	m.laterCacheDir = laterCacheDir
	return nil
}

// Run implements mode.Mode.
func (m *Mode) Run(ctx context.Context) error {
	if err := m.load(); err != nil {
		return err
	}
	l, clientSubnet, err := m.listen(ctx)
	if err != nil {
		return fmt.Errorf("the proxy cannot listen: %w\nChange webshare.proxy, or stop what has that port", err)
	}
	tasks, ctx := mode.NewGroup(ctx)
	tasks.Go(func() error { return m.web.Serve(ctx, l, clientSubnet) })
	if len(m.cfg.Keep) > 0 {
		tasks.Go(func() error { return m.refreshLoop(ctx) })
	}
	return tasks.Wait()
}

// listen opens the proxy's listener, and returns the subnet whose clients it serves. An address
// other than loopback is bound to its interface, because Linux would otherwise accept connections
// to it from the radio too.
func (m *Mode) listen(ctx context.Context) (_ net.Listener, clientSubnet netip.Prefix, _ error) {
	at := m.cfg.Proxy
	if at.Addr().IsLoopback() {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", at.String())
		return l, clientSubnet, err
	}
	link, err := linkWithAddress(at.Addr())
	if err != nil {
		return nil, clientSubnet, err
	} else if link.Interface == m.radio {
		return nil, clientSubnet, fmt.Errorf("%s is on the radio, where anyone in range could use this device's internet", at.Addr())
	}
	l, err := link.Listen(ctx, at.Port())
	return l, link.Prefix, err
}

func linkWithAddress(address netip.Addr) (mode.Link, error) {
	all, err := net.Interfaces()
	if err != nil {
		return mode.Link{}, err
	}
	for _, ifi := range all {
		addresses, _ := ifi.Addrs() // this fails only if the interface has just disappeared
		for _, a := range addresses {
			if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr() == address {
				return mode.Link{Interface: ifi.Name, Index: ifi.Index, Prefix: prefix}, nil
			}
		}
	}
	return mode.Link{}, fmt.Errorf("no interface has the address %s", address)
}

// Serve implements mode.Mode.
func (m *Mode) Serve(ctx context.Context, link mode.Link) error {
	if err := m.load(); err != nil {
		return err
	}
	return m.node.Serve(ctx, link)
}

func defaultHeader() http.Header { return http.Header{"User-Agent": {"broadside"}, "Accept": {"*/*"}} }

// refreshLoop keeps the URLs in webshare.keep fresh, one at a time, until ctx ends.
func (m *Mode) refreshLoop(ctx context.Context) error {
	due := map[string]time.Time{}
	for {
		for _, url := range m.cfg.Keep {
			start := time.Now()
			if start.Before(due[url]) {
				continue
			}
			notShared, err := m.web.Refresh(ctx, url, defaultHeader())
			if err != nil {
				m.counters.Add("refresh_failed", 1)
				continue
			}
			m.counters.Add("refreshed", 1)
			due[url] = start.Add(m.cfg.Refresh)
			m.mu.Lock()
			m.notShared[url] = notShared
			m.mu.Unlock()
		}
		if !wake.Sleep(ctx, min(m.cfg.Refresh, retryInterval)) {
			return nil
		}
	}
}

// Detail is the mode's part of the status.
type Detail struct {
	Proxy     netip.AddrPort `json:"proxy"`
	Documents int            `json:"documents"`
	Used      uint64         `json:"used_bytes"`
	Quota     uint64         `json:"quota_bytes"`
}

// Report implements mode.Mode.
func (m *Mode) Report() mode.Report {
	d := Detail{Proxy: m.cfg.Proxy, Quota: m.cfg.Quota}
	d.Documents, d.Used = m.cache.Usage()
	r := mode.Report{
		Summary:  fmt.Sprintf("proxy on %s, %s cached (%s of %s)", d.Proxy, text.Count(d.Documents, "document"), text.Bytes(d.Used), text.Bytes(d.Quota)),
		Counters: m.counters.Snapshot(), Detail: d,
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, url := range m.cfg.Keep {
		if reason := m.notShared[url]; reason != nil {
			r.Health = []status.Warning{{
				Code: "webshare_not_kept", Message: fmt.Sprintf("%s cannot be shared: %v", text.Safe(url), reason),
				Hint: "Change that, or take it out of webshare.keep.",
			}}
			break
		}
	}
	if m.laterCacheDir != "" {
		r.Health = append(r.Health, status.Warning{
			Code: "webshare_later_cache", Message: text.Safe(m.laterCacheDir) + " is the cache of a later release of Broadside. It is not used, and is outside the quota",
			Hint: "Install that release again; or remove the folder, and restart the service.",
		})
	}
	return r
}
