package fleet

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/pelletier/go-toml/v2"

	"broadside/internal/rig/air"
	"broadside/internal/status"
)

// A Device is a configuration, a store and at most one daemon. Only its
// embedded Client may be used from several goroutines at once.
type Device struct {
	status.Client
	Radio *air.Device

	program Program
	dir     string
	trust   []string
	daemon  *air.Process // the latest, which may have ended
}

// NewDevice configures a blank device that trusts the given CAs and subscribes
// to everything. Keep dir short: a socket's path has at most 107 bytes.
func (p Program) NewDevice(dir string, radio *air.Device, trusted ...*CA) (*Device, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	d := &Device{Client: status.Client{Socket: filepath.Join(dir, "status.sock")}, Radio: radio, program: p, dir: dir}
	for _, ca := range trusted {
		d.trust = append(d.trust, ca.Trust)
	}
	return d, d.Subscribe("*")
}

// Subscribe rewrites the configuration with these subscriptions. A running
// daemon does not notice.
func (d *Device) Subscribe(patterns ...string) error {
	type table = map[string]any
	text, err := toml.Marshal(table{
		"trust":     d.trust,
		"subscribe": append([]string{}, patterns...),
		"store":     table{"dir": d.StoreDir()},
		"radio":     table{"interface": air.Interface, "mode": "none"},
		"status":    table{"socket": d.Socket},
	})
	if err != nil {
		return err
	}
	return os.WriteFile(d.ConfigFile(), text, 0o644)
}

// ConfigFile returns the path of the TOML file.
func (d *Device) ConfigFile() string { return filepath.Join(d.dir, "broadside.toml") }

// StoreDir returns the store's folder.
func (d *Device) StoreDir() string { return filepath.Join(d.dir, "store") }

// FilesDir returns the folder in which complete files appear, by provider.
func (d *Device) FilesDir() string { return filepath.Join(d.StoreDir(), "files") }

// Run is [Program.Run] with the device's configuration, in its namespace if it
// has a radio.
func (d *Device) Run(ctx context.Context, args ...string) (out string, err error) {
	args = slices.Concat(args, []string{"--config", d.ConfigFile()})
	if d.Radio == nil {
		return d.program.Run(ctx, args...)
	}
	err = d.Radio.Do(func() error {
		out, err = d.program.Run(ctx, args...)
		return err
	})
	return out, err
}

// Import takes what is subscribed from a provider's repository.
func (d *Device) Import(ctx context.Context, from *Provider) error {
	_, err := d.Run(ctx, "import", from.Repo)
	return err
}
