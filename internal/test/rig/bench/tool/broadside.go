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

// commonFolder is the folder, within a provider, that holds the files which both ends subscribe to.
const commonFolder = "common"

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

// Device makes a device with a copy of the template, and does not start it.
func (b Broadside) Device(dir string, radio *air.Device, s StoreTemplate) (*testbed.Device, error) {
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
func (b Broadside) Prepare(ctx context.Context, dir string, set *FileSet) (Start, error) {
	templates, err := b.Templates(ctx, dir, set)
	return b.Starter(set, templates), err
}

// Starter is like Prepare, for a file set whose templates have been made already.
func (b Broadside) Starter(set *FileSet, templates [2]StoreTemplate) Start {
	return func(ctx context.Context, l Link) (_ Pair, err error) {
		p := broadsidePair{fileSet: set}
		for i, radio := range []*air.Device{l.Sender, l.Receiver} {
			if p.ends[i], err = b.Device(filepath.Join(l.Dir, fmt.Sprint(i)), radio, templates[i]); err != nil {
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
	const firstEtherType = 0x88B5 // this EtherType and the next are reserved for experiments
	if err := errors.Join(d.Set("tcp.enabled", true), d.Set("radio.ethertype", firstEtherType+end), d.Launch()); err != nil {
		return err
	}
	_, err := d.Await(ctx, func(s status.Status) bool { return s.Modes["tcp"].State == status.ModeRunning })
	return err
}

// Folder returns where a device puts the files of a file set.
func Folder(d *testbed.Device, set *FileSet) string {
	return filepath.Join(d.FilesDir(), set.Name, commonFolder)
}

// Pattern returns the subscription to one file of a file set.
func Pattern(set *FileSet, name string) string { return set.Name + "/" + commonFolder + "/" + name }

// Finish stops a device, and returns the verified bytes that it has received.
func Finish(ctx context.Context, d *testbed.Device) (int64, error) {
	s, err := d.Status(ctx)
	if err != nil {
		return 0, fmt.Errorf("%w\n%s", err, d.Log())
	}
	return int64(s.Bytes.Received), d.Stop(ctx)
}

type broadsidePair struct {
	fileSet *FileSet
	ends    [2]*testbed.Device
}

func (p broadsidePair) Folder() string { return Folder(p.ends[1], p.fileSet) }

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

// Devices starts one device for each template, on the radios in order.
func (b Broadside) Devices(ctx context.Context, dir string, radios Radios, templates ...StoreTemplate) ([]*testbed.Device, error) {
	devices := make([]*testbed.Device, len(templates))
	for i, s := range templates {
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
