// Package cal hands a vehicle's recordings to any depot in range, and replicates them
// among depots. This package is the policy: what goes where, and when. The packages
// below it are the protocol, its credentials and its discovery. docs/modes/cal.md describes it.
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

// In the configured folder.
const (
	receivedDir = "received"
	workDir     = ".cal"
)

// A Mode is the mode.Mode.
type Mode struct {
	life     context.Context
	cfg      config.CAL
	trust    func() []certs.Authority
	log      *slog.Logger
	counters mode.Counters
	disks    mode.Disks
	ready    atomic.Pointer[parts]
	// tried is closed once ready is set, or Run has first failed to set it.
	tried    chan struct{}
	firstTry sync.Once
	// One interface at a time does each of these.
	uploading, replicating sync.Mutex
}

// parts are what needs the disk.
type parts struct {
	credential *credential.Credential
	outbox     *outbox // nil unless it produces
	depot      *depot  // nil unless it consumes
}

// New returns the mode. life ends with the daemon, and cfg.Dir may not be empty.
func New(life context.Context, cfg config.CAL, trust func() []certs.Authority, disks mode.Disks, log *slog.Logger) *Mode {
	return &Mode{life: life, cfg: cfg, trust: trust, disks: disks, log: log.With("mode", "cal"), tried: make(chan struct{})}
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
	defer m.firstTry.Do(func() { close(m.tried) })
	if m.ready.Load() != nil {
		return nil
	}
	p, err := m.open()
	m.ready.Store(p)
	return err
}

func (m *Mode) open() (p *parts, err error) {
	p = &parts{}
	role := credential.Identity{Role: m.cfg.Role}
	if p.credential, err = credential.Load(m.cfg.Credential, credential.Policy{Trust: m.trust, Deny: m.cfg.Deny}); err != nil {
		return nil, fmt.Errorf("%w\nMake a credential with `broadside cal issue`, and let the service's user read it", err)
	}
	if has := p.credential.Role; has != role.Role && has != config.RoleBoth {
		return nil, fmt.Errorf("role is %q, but %s is for a %s\nChange `role` under [cal], or issue another credential", role.Role, m.cfg.Credential, has)
	}
	err = makeFolder(m.cfg.Dir)
	if err == nil && role.Consumes() {
		p.depot, err = openDepot(m.life, m.cfg.Dir, m.disks, m.log)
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

// makeFolder lets a recorder in the service's group write to a folder that it makes.
func makeFolder(dir string) error {
	changed, err := durable.Mkdir(dir, durable.Group)
	if err != nil || len(changed) == 0 {
		return err
	}
	_ = os.Chmod(dir, 0o770) // FAT refuses
	return durable.Sync(changed...)
}

// Serve implements mode.Mode.
func (m *Mode) Serve(ctx context.Context, link mode.Link) error {
	for m.ready.Load() == nil {
		if !wake.Sleep(ctx, 100*time.Millisecond) {
			return nil
		}
	}
	ctx, end := context.WithCancel(ctx)
	defer end()
	group, ctx := mode.NewGroup(ctx)
	p, advertised := m.ready.Load(), uint16(0)
	if p.depot != nil {
		listener, err := link.Listen(ctx, m.cfg.Port)
		if err != nil {
			return err
		}
		advertised = m.cfg.Port
		group.Go(func() error { return m.host(ctx, listener, p) })
	}
	agent, err := dnssd.Open(ctx, link, advertised)
	if err != nil {
		return err
	}
	c := &caller{Mode: m, parts: p, link: link, agent: agent}
	group.Go(func() error { return agent.Run(ctx) })
	if p.outbox != nil {
		group.Go(func() error { return c.upload(ctx) })
	}
	if p.depot != nil {
		group.Go(func() error { return c.replicate(ctx) })
	}
	return group.Wait()
}

// Report implements mode.Mode. Any user may read it, so it names no recording.
func (m *Mode) Report() mode.Report {
	r, p := mode.Report{Counters: m.counters.Snapshot()}, m.ready.Load()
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
	r.Summary, r.Detail = d.Name+" "+strings.Join(lines, ", and "), d
	return r
}

// detail is the mode's part of the status.
type detail struct {
	Name         string `json:"name"`
	Role         string `json:"role"`
	Waiting      int    `json:"waiting"` // of its own, for a consumer
	WaitingBytes uint64 `json:"waiting_bytes"`
	Received     int    `json:"received"` // as a consumer, with those that were deleted since
}
