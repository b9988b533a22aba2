// Package config reads a device's TOML file into a validated [Config]. It
// touches nothing but that file: whether the interface exists or the store can
// be written is for those who use them to say.
package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"broadside/certs"
	"broadside/internal/content/pattern"
)

// DefaultPath is where every command looks unless it is given --config.
const DefaultPath = "/etc/broadside/broadside.toml"

// ExamplePath is where the package puts a file with every key.
const ExamplePath = "/usr/share/broadside/broadside.toml"

// DefaultSocket is the status socket unless the file names another.
const DefaultSocket = "/run/broadside/status.sock"

// maxFileBytes leaves room for thousands of subscriptions.
const maxFileBytes = 256 << 10

// Config is the effective configuration: the file's values over the defaults.
type Config struct {
	Trust     []certs.Authority // never empty
	Subscribe []pattern.Pattern
	OnUpdate  []string // a program and its arguments, or empty
	Seeding   Seeding
	Store     Store
	Radio     Radio
	Status    Status

	IP       IP
	TCP      TCP
	CAL      CAL
	ERRA     ERRA
	NDN      NDN
	Webshare Webshare
}

// Store is the [store] section.
type Store struct {
	Dir     string  // absolute
	Quota   uint64  // bytes; 0 for none
	Reserve *uint64 // bytes; nil to go by the size of the disk
}

// Status is the [status] section.
type Status struct {
	Socket string // absolute, and short enough to bind
}

func defaults() *Config {
	return &Config{
		Store:    Store{Dir: "/var/lib/broadside"},
		Radio:    defaultRadio(),
		Seeding:  defaultSeeding(),
		Status:   Status{Socket: DefaultSocket},
		TCP:      defaultTCP(),
		CAL:      defaultCAL(),
		ERRA:     defaultERRA(),
		NDN:      defaultNDN(),
		Webshare: defaultWebshare(),
	}
}

// An Invalid is the error for a file with mistakes in it.
type Invalid struct {
	error
	// Socket is where a daemon that read the file before the mistakes were made is
	// likely to answer.
	Socket string
}

var socketLine = regexp.MustCompile(`(?m)^[^#\n]*\bsocket\s*=\s*("[^"\n]*"|'[^'\n]*')`)

func likelySocket(data []byte, dir string) string {
	p := &parser{dir: dir, cfg: defaults()}
	text, _ := decodeText(data) // if not, there is no line to find
	if match := socketLine.FindStringSubmatch(text); match != nil && setSocket(p, value{data: match[1][1 : len(match[1])-1]}) != nil {
		return ""
	}
	return p.cfg.Status.Socket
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
		return nil, &Invalid{report(path, mistakes), likelySocket(data, dir)}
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
		next = "create it with the keys trust and subscribe (the package has an example, " + ExamplePath + "), or name another with --config"
	case errors.Is(err, fs.ErrPermission):
		next = "run as a user who may read it"
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w; %s", path, err, next)
}
