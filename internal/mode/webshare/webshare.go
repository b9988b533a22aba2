// Package webshare is a web proxy that asks the neighbours when the internet is out of
// reach. It has no part in sync or the store. docs/modes/webshare.md describes it.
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

// retryEvery is how soon a kept URL is tried again while its origin is out of reach.
const retryEvery = 30 * time.Second

// A Mode is the mode.Mode.
type Mode struct {
	cfg      config.Webshare
	radio    string // the interface's name
	counters mode.Counters
	cache    *cache.Cache
	node     *group.Node
	web      *proxy.Switch

	loading sync.Mutex
	loaded  bool

	mu       sync.Mutex
	unshared map[string]error // by kept URL
	later    string           // the folder of a later release's cache
}

// New returns the mode.
func New(cfg *config.Config, disks mode.Disks) *Mode {
	m := &Mode{cfg: cfg.Webshare, radio: cfg.Radio.Interface, cache: cache.New(cfg.WebshareDir(), cfg.Webshare.Quota, disks), unshared: map[string]error{}}
	m.node = group.New(group.Config{Port: m.cfg.Port, Channels: m.cfg.Channels, Rate: cfg.Radio.BroadcastRate, Cache: m.cache, Counters: &m.counters})
	m.web = &proxy.Switch{Cache: m.cache, Ask: m.node.Fetch, Policy: m.cfg.PrivateOrigins, Counters: &m.counters}
	return m
}

// load reads the cache, unless that has been done.
func (m *Mode) load() error {
	m.loading.Lock()
	defer m.loading.Unlock()
	if m.loaded {
		return nil
	}
	if err := m.cache.Load(m.web.Policy.Wants); err != nil {
		return fmt.Errorf("%w\nSet webshare.dir to a folder that the daemon may write", err)
	}
	later := m.cache.Later()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.loaded, m.later = true, later
	return nil
}

// Run implements mode.Mode.
func (m *Mode) Run(ctx context.Context) error {
	if err := m.load(); err != nil {
		return err
	}
	l, guests, err := m.listen(ctx)
	if err != nil {
		return fmt.Errorf("the proxy cannot listen: %w\nChange webshare.proxy, or stop what has that port", err)
	}
	parts, ctx := mode.NewGroup(ctx)
	parts.Go(func() error { return m.web.Serve(ctx, l, guests) })
	if len(m.cfg.Keep) > 0 {
		parts.Go(func() error { return m.keep(ctx) })
	}
	return parts.Wait()
}

// listen ties an address other than loopback to its interface. Linux would otherwise take
// connections to it from the radio too.
func (m *Mode) listen(ctx context.Context) (_ net.Listener, guests netip.Prefix, _ error) {
	at := m.cfg.Proxy
	if at.Addr().IsLoopback() {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", at.String())
		return l, guests, err
	}
	link, err := linkWith(at.Addr())
	if err != nil {
		return nil, guests, err
	} else if link.Interface == m.radio {
		return nil, guests, fmt.Errorf("%s is on the radio, where anyone in range could use this device's internet", at.Addr())
	}
	l, err := link.Listen(ctx, at.Port())
	return l, link.Prefix, err
}

func linkWith(address netip.Addr) (mode.Link, error) {
	all, err := net.Interfaces()
	if err != nil {
		return mode.Link{}, err
	}
	for _, ifi := range all {
		addresses, _ := ifi.Addrs() // it has gone meanwhile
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

func ownHeader() http.Header { return http.Header{"User-Agent": {"broadside"}, "Accept": {"*/*"}} }

// keep refreshes the configured URLs, one at a time.
func (m *Mode) keep(ctx context.Context) error {
	due := map[string]time.Time{}
	for going := true; going; going = wake.Sleep(ctx, min(m.cfg.Refresh, retryEvery)) {
		for _, url := range m.cfg.Keep {
			start := time.Now()
			if start.Before(due[url]) {
				continue
			}
			unshared, err := m.web.Refresh(ctx, url, ownHeader())
			if err != nil {
				m.counters.Add("refresh_failed", 1)
				continue
			}
			m.counters.Add("refreshed", 1)
			due[url] = start.Add(m.cfg.Refresh)
			m.mu.Lock()
			m.unshared[url] = unshared
			m.mu.Unlock()
		}
	}
	return nil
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
		if why := m.unshared[url]; why != nil {
			r.Health = []status.Warning{{
				Code: "webshare_not_kept", Message: fmt.Sprintf("%s cannot be shared: %v", text.Safe(url), why),
				Hint: "Change that, or take it out of webshare.keep.",
			}}
			break
		}
	}
	if m.later != "" {
		r.Health = append(r.Health, status.Warning{
			Code: "webshare_later_cache", Message: text.Safe(m.later) + " is the cache of a later release of Broadside. It is not used, and is outside the quota",
			Hint: "Install that release again; or remove the folder, and restart the service.",
		})
	}
	return r
}
