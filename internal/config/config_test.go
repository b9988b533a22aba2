package config

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"broadside/certs"
	"broadside/internal/content/pattern"
	"broadside/internal/test/must"
)

var samePatterns = cmp.Options{
	cmp.Comparer(func(a, b pattern.Pattern) bool { return a.String() == b.String() }), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}, netip.AddrPort{}),
}

func withDefaultModes(c *Config) {
	d := defaults()
	c.TCP = d.TCP
	c.CAL = d.CAL
	c.ERRA = d.ERRA
	c.NDN = d.NDN
	c.Webshare = d.Webshare
}

func authority(t testing.TB) certs.Authority {
	t.Helper()
	ca, err := certs.NewCA(rand.NewChaCha8([32]byte{1}))
	must.NoError(t, err)
	return ca.Authority()
}

// withCA puts a valid CA key in place of $CA.
func withCA(t testing.TB, text string) string {
	t.Helper()
	return strings.ReplaceAll(text, "$CA", authority(t).String())
}

func save(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "c.toml")
	must.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func mustLoad(t *testing.T, path string) *Config {
	t.Helper()
	cfg, err := Load(path)
	must.NoError(t, err)
	return cfg
}

// required has the two required keys. It takes up lines 1 and 2 of a file.
const required = "trust = ['$CA']\nsubscribe = []\n"

const everyKey = `# Zoë's van
trust     = ["$CA"]
subscribe = ["maps/uk", "fuel/café*.gpx"]

[store]
dir = "/srv/broadside"

` + everyRadioKey + `[status]
socket = "/run/b.sock"
`

func everyValue(t *testing.T) *Config {
	t.Helper()
	cfg := &Config{
		Trust:   []certs.Authority{authority(t)},
		Store:   Store{Dir: "/srv/broadside"},
		Radio:   everyRadioValue(),
		Polling: defaultPolling(),
		Status:  Status{Socket: "/run/b.sock"},
	}
	withDefaultModes(cfg)
	for _, text := range []string{"maps/uk", "fuel/café*.gpx"} {
		pattern, err := pattern.Parse(text)
		must.NoError(t, err)
		cfg.Subscribe = append(cfg.Subscribe, pattern)
	}
	return cfg
}

func TestDefaults(t *testing.T) {
	expected := &Config{
		Trust:   []certs.Authority{authority(t)},
		Store:   Store{Dir: "/var/lib/broadside"},
		Radio:   defaultRadio(),
		Polling: defaultPolling(),
		Status:  Status{Socket: "/run/broadside/status.sock"},
	}
	withDefaultModes(expected)
	if diff := cmp.Diff(expected, mustLoad(t, save(t, withCA(t, required))), samePatterns); diff != "" {
		t.Error(diff)
	}
}

func TestRelativePathsStartAtTheFile(t *testing.T) {
	dir := filepath.Dir(save(t, withCA(t, required+"store.dir = 'data'\nstatus = {socket = '../s'}")))
	t.Chdir(filepath.Dir(dir))
	cfg := mustLoad(t, filepath.Join(filepath.Base(dir), "c.toml"))
	if cfg.Store.Dir != filepath.Join(dir, "data") || cfg.Status.Socket != filepath.Join(filepath.Dir(dir), "s") {
		t.Errorf("store %q and socket %q for a file in %q", cfg.Store.Dir, cfg.Status.Socket, dir)
	}
}

func TestSocketPathLimitMatchesTheKernel(t *testing.T) {
	dir := t.TempDir()
	longest := filepath.Join(dir, strings.Repeat("s", maxSocketPath-len(dir)-1))
	for path, fits := range map[string]bool{longest: true, longest + "s": false} {
		_, loadErr := Load(save(t, withCA(t, required)+"status.socket = '"+path+"'"))
		listener, listenErr := net.Listen("unix", path)
		if listenErr == nil {
			defer listener.Close()
		}
		if (loadErr == nil) != fits || (listenErr == nil) != fits {
			t.Errorf("%d bytes: Load: %v; Listen: %v", len(path), loadErr, listenErr)
		}
	}
}

func TestUnreadableFiles(t *testing.T) {
	dir := t.TempDir()
	if _, err := Load(filepath.Join(dir, "absent")); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), "/usr/share/broadside/broadside.toml") {
		t.Errorf("a missing file gave %v", err)
	}
	if _, err := Load(dir); err == nil || !strings.Contains(err.Error(), "--config") {
		t.Errorf("a folder gave %v", err)
	}
	full := withCA(t, required)
	full += strings.Repeat("#", maxFileBytes-len(full))
	mustLoad(t, save(t, full))
	if _, err := Load(save(t, full+"#")); err == nil || !strings.Contains(err.Error(), "at most 256 KiB") {
		t.Errorf("an oversized file gave %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(withCA(f, everyKey)))
	f.Add([]byte("\xff\xfea\x00=\x001\x00"))
	for _, c := range mistakeCases {
		f.Add([]byte(withCA(f, c.text)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		cfg, mistakes := parse(data, "/etc")
		if (cfg == nil) == (len(mistakes) == 0) {
			t.Fatalf("configuration %v with mistakes %v", cfg, mistakes)
		}
		if cfg != nil && (len(cfg.Trust) == 0 || len(cfg.Radio.BSSID) != 6 || len(cfg.Status.Socket) > maxSocketPath) {
			t.Fatalf("accepted %+v", cfg)
		}
		if cfg != nil {
			if again, mistakes := parse([]byte(cfg.String()), "/etc"); again == nil || len(Differences(cfg, again)) > 0 {
				t.Fatalf("%s\nis not read back: %v", cfg, mistakes)
			}
		}
		for _, m := range mistakes {
			if m.line == 0 && !strings.Contains(m.text, "is missing") {
				t.Fatalf("no line for %q", m.text)
			}
		}
	})
}
