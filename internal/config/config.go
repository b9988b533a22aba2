// Package config reads a device's TOML file into a validated [Config]. It
// touches nothing but that file: whether the interface exists or the store can
// be written is for those who use them to say.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/want"
)

// DefaultPath is where every command looks unless it is given --config.
const DefaultPath = "/etc/broadside/broadside.toml"

// The values of [Radio.Mode].
const (
	ModeIBSS = "ibss" // put the card in ad-hoc mode
	ModeNone = "none" // leave the interface as it is
)

// maxFileBytes leaves room for thousands of subscriptions.
const maxFileBytes = 256 << 10

// Config is the effective configuration: the file's values over the defaults.
type Config struct {
	Trust     []certs.Authority // never empty
	Subscribe []want.Pattern
	Store     Store
	Radio     Radio
	Status    Status
}

// Store is the [store] section.
type Store struct {
	Dir string // absolute
}

// Radio is the [radio] section.
type Radio struct {
	Interface     string
	Mode          string // ModeIBSS or ModeNone
	Channel       int
	Country       string  // two capital letters, or empty to leave it as it is
	BroadcastRate float64 // Mbit/s
	SSID          string
	BSSID         net.HardwareAddr // six bytes, unicast
	EtherType     uint16
}

// Status is the [status] section.
type Status struct {
	Socket string // absolute, and short enough to bind
}

func defaults() *Config {
	return &Config{
		Store: Store{Dir: "/var/lib/broadside"},
		Radio: Radio{
			Interface:     "wlan0",
			Mode:          ModeIBSS,
			Channel:       1,
			BroadcastRate: 12,
			SSID:          "broadside",
			BSSID:         net.HardwareAddr{0x02, 'B', 'S', 'I', 'D', 'E'},
			EtherType:     0x88B5,
		},
		Status: Status{Socket: "/run/broadside/status.sock"},
	}
}

// Load reads the file at path. Its error has one line for each mistake, in the
// form "path:line: what is wrong", and wraps [fs.ErrNotExist] if there is no
// such file.
func Load(path string) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, fmt.Errorf("find the folder of %s: %w", path, err)
	}
	cfg, mistakes := parse(data, dir)
	if len(mistakes) > 0 {
		return nil, report(path, mistakes)
	}
	return cfg, nil
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, unreadable(path, err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return nil, unreadable(path, err)
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s: a configuration file may be at most %d KiB; check that this is the right file", path, maxFileBytes>>10)
	}
	return data, nil
}

func unreadable(path string, err error) error {
	next := "name the configuration file with --config"
	switch {
	case errors.Is(err, fs.ErrNotExist):
		next = "create it with the keys trust and subscribe, or name another with --config"
	case errors.Is(err, fs.ErrPermission):
		next = "run as a user who may read it"
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w; %s", path, err, next)
}
