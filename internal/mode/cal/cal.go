// Package cal uploads a vehicle's recordings to any depot in range, and replicates them among
// depots. A vehicle is a producer, and a depot is a consumer. This package decides what is sent
// where, and when. The packages below it implement the protocol, the credentials and discovery.
// None of them touches sync or the store. docs/modes/cal.md describes the mode.
package cal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"broadside/certs"
	"broadside/internal/base/durable"
	"broadside/internal/base/wake"
	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/cal/credential"
	"broadside/internal/mode/cal/dnssd"
)

// These folders are inside the configured folder.
const (
	receivedDir = "received"
	workDir     = ".cal"
)

// A Mode implements mode.Mode for CAL.
type Mode struct {
	daemonCtx context.Context
	cfg       config.CAL
	trust     func() []certs.Authority
	log       *slog.Logger
	counters  mode.Counters
	disks     mode.Disks
	ready     atomic.Pointer[components]
	// firstTryDone is closed when Run's first attempt to set ready has ended, with or without
	// success.
	firstTryDone chan struct{}
	firstTry     sync.Once
	// These flags let only one interface at a time upload, and only one replicate.
	uploading, replicating atomic.Bool
}

// components are the parts of the mode that are loaded from the disk, which New may not touch.
type components struct {
	credential *credential.Credential
	outbox     *outbox // nil unless the device is a producer
	depot      *depot  // nil unless the device is a consumer
}

// New returns the mode. daemonCtx must end when the daemon stops, and cfg.Dir must not be empty.
func New(daemonCtx context.Context, cfg config.CAL, trust func() []certs.Authority, disks mode.Disks, log *slog.Logger) *Mode {
	return &Mode{daemonCtx: daemonCtx, cfg: cfg, trust: trust, disks: disks, log: log.With("mode", "cal"), firstTryDone: make(chan struct{})}
}

// Run implements mode.Mode.
func (m *Mode) Run(ctx context.Context) error {
	if err := m.prepare(); err != nil {
		return err
	}
	if o := m.ready.Load().outbox; o != nil {
		return o.watch(ctx)
	}
	return nil
}

func (m *Mode) prepare() error {
	defer m.firstTry.Do(func() { close(m.firstTryDone) })
	if m.ready.Load() != nil {
		return nil
	}
	p, err := m.open()
	m.ready.Store(p)
	return err
}

func (m *Mode) open() (p *components, err error) {
	p = &components{}
	role := credential.Identity{Role: m.cfg.Role}
	if p.credential, err = credential.Load(m.cfg.Credential, credential.Policy{Trust: m.trust, Deny: m.cfg.Deny}); err != nil {
		return nil, fmt.Errorf("%w\nMake a credential with `broadside cal issue`, and let the service's user read it", err)
	}
	if has := p.credential.Role; has != role.Role && has != config.RoleBoth {
		return nil, fmt.Errorf("role is %q, but %s is for a %s\nChange `role` under [cal], or issue another credential", role.Role, m.cfg.Credential, has)
	}
	err = makeFolder(m.cfg.Dir)
	if err == nil && role.Consumes() {
		p.depot, err = openDepot(m.daemonCtx, m.cfg.Dir, m.disks, m.log)
	}
	if err == nil && role.Produces() {
		p.outbox, err = openOutbox(m.cfg, p.credential.Name, m.disks, m.log)
	}
	if errors.Is(err, mode.ErrLaterFormat) {
		return nil, fmt.Errorf("%w\nInstall that release again, or give another `dir` under [cal]", err)
	} else if err != nil {
		return nil, fmt.Errorf("%w\nCheck `dir` under [cal], and that the service may write there", err)
	}
	return p, nil
}

// makeFolder creates dir if it is missing. A new folder is writable by the service's group, so that
// a recorder in that group can put files there.
func makeFolder(dir string) error {
	changed, err := durable.Mkdir(dir, durable.Group)
	if err != nil || len(changed) == 0 {
		return err
	}
	_ = os.Chmod(dir, 0o770) // this fails on FAT, which has no permissions
	return durable.Sync(changed...)
}

// Serve implements mode.Mode.
func (m *Mode) Serve(ctx context.Context, link mode.Link) error {
	for m.ready.Load() == nil {
		if !wake.Sleep(ctx, 100*time.Millisecond) {
			return nil
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := mode.NewGroup(ctx)
	p := m.ready.Load()
	var advertisedPort uint16
	if p.depot != nil {
		listener, err := link.Listen(ctx, m.cfg.Port)
		if err != nil {
			return err
		}
		advertisedPort = m.cfg.Port
		group.Go(func() error { return m.acceptSessions(ctx, listener, p) })
	}
	agent, err := dnssd.Open(ctx, link, advertisedPort)
	if err != nil {
		return err
	}
	c := &client{Mode: m, components: p, link: link, agent: agent}
	group.Go(func() error { return agent.Run(ctx) })
	if p.outbox != nil {
		group.Go(func() error { return c.upload(ctx) })
	}
	if p.depot != nil {
		group.Go(func() error { return c.replicate(ctx) })
	}
	return group.Wait()
}

// Report implements mode.Mode. Any user can read the report, so it must not name a recording.
func (m *Mode) Report() mode.Report {
	r := mode.Report{Counters: m.counters.Snapshot()}
	p := m.ready.Load()
	if p == nil {
		return r
	}
	var lines []string
	d := detail{Name: p.credential.Name, Role: m.cfg.Role}
	if p.outbox != nil {
		lines = append(lines, p.outbox.report(&d, &r))
	}
	if p.depot != nil {
		lines = append(lines, p.depot.report(&d, &r))
	}
	r.Summary = d.Name + " " + strings.Join(lines, ", and ")
	r.Detail = d
	return r
}

// detail is the mode's part of the status.
type detail struct {
	Name         string `json:"name"`
	Role         string `json:"role"`
	Waiting      int    `json:"waiting"` // its own recordings that no consumer has stored yet
	WaitingBytes uint64 `json:"waiting_bytes"`
	Received     int    `json:"received"` // recordings received as a consumer, including those deleted since
}
