package tool

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"broadside/internal/status"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// sharedFolder holds a cargo's files within its provider.
const sharedFolder = "shared"

// Broadside is the product, with default settings.
type Broadside struct {
	Program testbed.Program
	CA      *testbed.CA
	// OverTCP makes a pair use Broadside-IP, and keeps raw frames from passing.
	OverTCP bool
}

// Name implements Tool.
func (Broadside) Name() string { return "Broadside" }

// Version implements Tool.
func (b Broadside) Version(ctx context.Context) (string, error) {
	out, err := b.Program.Run(ctx, "version")
	version, _, _ := strings.Cut(strings.TrimPrefix(out, "broadside "), " ")
	return version, err
}

// Device makes a device with a copy of the stock, and does not start it.
func (b Broadside) Device(dir string, radio *air.Device, s Stock) (*testbed.Device, error) {
	d, err := b.Program.NewDevice(dir, radio, b.CA)
	if err != nil {
		return nil, err
	}
	if s.store != "" {
		err = cloneTree(s.store, d.StoreDir(), func(path string) bool { return strings.HasPrefix(path, "files/") })
	}
	return d, errors.Join(err, d.Subscribe(s.Subscribe...))
}

// Prepare implements Tool.
func (b Broadside) Prepare(ctx context.Context, dir string, c *Cargo) (Start, error) {
	stocks, err := b.Stocks(ctx, dir, c)
	return b.Starter(c, stocks), err
}

// Starter is Prepare for a cargo that has its stocks.
func (b Broadside) Starter(c *Cargo, stocks [2]Stock) Start {
	return func(ctx context.Context, l Link) (_ Pair, err error) {
		p := broadsidePair{cargo: c}
		for i, radio := range []*air.Device{l.Sender, l.Receiver} {
			if p.ends[i], err = b.Device(filepath.Join(l.Dir, fmt.Sprint(i)), radio, stocks[i]); err != nil {
				return nil, err
			}
			if err := b.start(ctx, p.ends[i], i); err != nil {
				return nil, err
			}
		}
		return p, nil
	}
}

func (b Broadside) start(ctx context.Context, d *testbed.Device, end int) error {
	if !b.OverTCP {
		return d.Start(ctx)
	}
	const firstEtherType = 0x88B5 // it and the next are for experiments
	if err := errors.Join(d.Set("tcp.enabled", true), d.Set("radio.ethertype", firstEtherType+end), d.Launch()); err != nil {
		return err
	}
	_, err := d.Await(ctx, func(s status.Status) bool { return s.Modes["tcp"].State == status.ModeRunning })
	return err
}

// Folder returns where a device puts a cargo's files.
func Folder(d *testbed.Device, c *Cargo) string {
	return filepath.Join(d.FilesDir(), c.Name, sharedFolder)
}

// Pattern returns the subscription to one of a cargo's files.
func Pattern(c *Cargo, name string) string { return c.Name + "/" + sharedFolder + "/" + name }

// Finish stops a device, and returns the verified bytes that it has received.
func Finish(ctx context.Context, d *testbed.Device) (int64, error) {
	s, err := d.Status(ctx)
	if err != nil {
		return 0, fmt.Errorf("%w\n%s", err, d.Log())
	}
	return int64(s.Bytes.Received), d.Stop(ctx)
}

type broadsidePair struct {
	cargo *Cargo
	ends  [2]*testbed.Device
}

func (p broadsidePair) Folder() string { return Folder(p.ends[1], p.cargo) }

func (p broadsidePair) Usage() (u [2]testbed.Usage, err error) {
	if u[0], err = p.ends[0].Usage(); err == nil {
		u[1], err = p.ends[1].Usage()
	}
	return u, err
}

func (p broadsidePair) Finish(ctx context.Context) (int64, error) {
	if err := p.ends[0].Stop(ctx); err != nil {
		return 0, fmt.Errorf("the sender: %w\n%s", err, p.ends[0].Log())
	}
	return Finish(ctx, p.ends[1])
}

// Devices starts a device with each stock, on the radios in their order.
func (b Broadside) Devices(ctx context.Context, dir string, radios Radios, stocks ...Stock) ([]*testbed.Device, error) {
	devices := make([]*testbed.Device, len(stocks))
	for i, s := range stocks {
		d, err := b.Device(filepath.Join(dir, fmt.Sprint(i)), radios.Device(i), s)
		if err != nil {
			return nil, err
		}
		if err := d.Start(ctx); err != nil {
			return nil, err
		}
		devices[i] = d
	}
	return devices, nil
}
