// Package config reads a device's TOML file into a validated [Config]. It touches nothing
// except that file. It does not check that the interface exists or that the store can be
// written: the packages that use them do.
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

// DefaultPath is the file that every command reads unless it is given --config.
const DefaultPath = "/etc/broadside/broadside.toml"

// ExamplePath is where the Debian package installs an example that has every key.
const ExamplePath = "/usr/share/broadside/broadside.toml"

// DefaultSocket is the status socket unless the file names another.
const DefaultSocket = "/run/broadside/status.sock"

// maxFileBytes leaves room for thousands of subscriptions.
const maxFileBytes = 256 << 10

// Config is the effective configuration: the defaults, overridden by the file's values.
type Config struct {
	Trust     []certs.Authority // never empty
	Subscribe []pattern.Pattern
	OnUpdate  []string // a program and its arguments, or empty
	Polling   Polling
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
	Dir     string  // an absolute path
	Quota   uint64  // in bytes; 0 means no quota
	Reserve *uint64 // in bytes; nil means that it depends on the size of the disk
}

// Status is the [status] section.
type Status struct {
	Socket string // an absolute path that is short enough for a Unix socket
}

func defaults() *Config {
	return &Config{
		Store:    Store{Dir: "/var/lib/broadside"},
		Radio:    defaultRadio(),
		Polling:  defaultPolling(),
		Status:   Status{Socket: DefaultSocket},
		TCP:      defaultTCP(),
		CAL:      defaultCAL(),
		ERRA:     defaultERRA(),
		NDN:      defaultNDN(),
		Webshare: defaultWebshare(),
	}
}

// Invalid is the error that Load returns for a file that has mistakes.
type Invalid struct {
	error
	// Socket is a guess at the status socket. A daemon that read the file before the mistakes
	// were made may still answer there.
	Socket string
}

var socketLine = regexp.MustCompile(`(?m)^[^#\n]*\bsocket\s*=\s*("[^"\n]*"|'[^'\n]*')`)

// likelySocket finds the status socket's path in a file that may not be valid TOML. It returns
// the default if the file names no socket, and "" if it names an invalid one.
func likelySocket(data []byte, dir string) string {
	p := &parser{dir: dir, cfg: defaults()}
	text, _ := decodeText(data) // After an error the text is empty, so nothing matches.
	if match := socketLine.FindStringSubmatch(text); match != nil {
		unquoted := match[1][1 : len(match[1])-1]
		if err := setSocket(p, value{data: unquoted}); err != nil {
			return ""
		}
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
		return nil, &Invalid{mistakesError(path, mistakes), likelySocket(data, dir)}
	}
	return cfg, nil
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, readError(path, err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return nil, readError(path, err)
	}
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("%s: a configuration file may be at most %d KiB; check that this is the right file", path, maxFileBytes>>10)
	}
	return data, nil
}

func readError(path string, err error) error {
	hint := "name the configuration file with --config"
	switch {
	case errors.Is(err, fs.ErrNotExist):
		hint = "create it with the keys trust and subscribe (the package has an example, " + ExamplePath + "), or name another with --config"
	case errors.Is(err, fs.ErrPermission):
		hint = "run as a user who may read it"
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w; %s", path, err, hint)
}
