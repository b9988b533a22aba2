package testbed

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"broadside/internal/status"
	"broadside/internal/test/rig/air"
)

// A Device is a configuration, a store and at most one daemon. Only its
// embedded Client may be used from several goroutines at once.
type Device struct {
	status.Client
	Radio *air.Device
	// Env is added to the daemon's environment.
	Env []string

	program  Program
	dir      string
	settings table
	daemon   *air.Process // the daemon that was started last, which may have ended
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
	var trust []string
	for _, ca := range trusted {
		trust = append(trust, ca.Trust)
	}
	d.settings = table{
		"trust":  trust,
		"store":  table{"dir": d.StoreDir()},
		"radio":  table{"interface": air.Interface, "mode": "none"},
		"status": table{"socket": d.Socket},
	}
	return d, d.Subscribe("*")
}

type table = map[string]any

// Subscribe replaces the subscriptions in the configuration, as Set does.
func (d *Device) Subscribe(patterns ...string) error {
	return d.Set("subscribe", append([]string{}, patterns...))
}

// Set rewrites the configuration with a value for a key such as "store.quota". A
// running daemon notices on SIGHUP.
func (d *Device) Set(key string, value any) error {
	into := d.settings
	if section, rest, ok := strings.Cut(key, "."); ok {
		if d.settings[section] == nil {
			d.settings[section] = table{}
		}
		into, key = d.settings[section].(table), rest
	}
	into[key] = value
	text, err := toml.Marshal(d.settings)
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

// Import imports the files that the device subscribes to from a provider's repository.
func (d *Device) Import(ctx context.Context, from *Provider) error {
	_, err := d.Run(ctx, "import", from.Repo)
	return err
}
