package bootconfig

import (
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"broadside/internal/config"
	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

type device struct {
	Locations
	t     *testing.T
	trust string
}

func newDevice(t *testing.T) *device {
	top := t.TempDir()
	d := &device{t: t, Locations: Locations{
		BootDirs: []string{filepath.Join(top, "boot/firmware"), filepath.Join(top, "boot")},
		CopyPath: filepath.Join(top, "run/broadside.toml"), EtcPath: filepath.Join(top, "etc.toml"),
	}}
	must.NoError(d.t, os.MkdirAll(d.BootDirs[0], 0o700))
	_, err := repo.InitCA(filepath.Join(top, "ca"))
	must.NoError(d.t, err)
	line, err := os.ReadFile(filepath.Join(top, "ca/ca.pub"))
	must.NoError(d.t, err)
	d.trust = strings.TrimSpace(string(line))
	return d
}

// file returns a valid configuration. Tests tell such files apart by their subscription.
func (d *device) file(pattern string) string {
	return "trust = [\"" + d.trust + "\"]\r\nsubscribe = [\"" + pattern + "\"]\r\n"
}

func (d *device) save(name, text string) {
	d.t.Helper()
	must.NoError(d.t, os.WriteFile(filepath.Join(d.BootDirs[0], name), []byte(text), 0o600))
}

// boot simulates a start of the device. It checks that the subscription is then pattern (empty
// for no configuration), and that the report contains the phrases.
func (d *device) boot(pattern string, phrases ...string) {
	d.t.Helper()
	must.NoError(d.t, os.RemoveAll(filepath.Dir(d.CopyPath)))
	c := d.Choose()
	must.NoError(d.t, c.WriteReport())
	must.NoError(d.t, c.Apply())
	if c.Path() != d.Path() {
		d.t.Errorf("the choice is %s, but %s is in force", c.Path(), d.Path())
	}
	got := ""
	if cfg, err := config.Load(d.Path()); err == nil {
		got = cfg.Subscribe[0].String()
	}
	if got != pattern {
		d.t.Errorf("subscribed to %q, want %q", got, pattern)
	}
	report, _ := os.ReadFile(filepath.Join(d.BootDirs[0], reportName))
	for _, phrase := range phrases {
		if !strings.Contains(string(report), phrase) {
			d.t.Errorf("the report lacks %q:\n%s", phrase, report)
		}
	}
}

func TestNamesThatEditorsGive(t *testing.T) {
	for _, name := range []string{"broadside.toml", "BROADSIDE.TOML", "Broadside.toml.txt", "broadside.toml.toml.TXT"} {
		d := newDevice(t)
		text, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(d.file("maps"))
		must.NoError(d.t, err)
		d.save(name, text)
		d.save("._"+name, "what macOS leaves beside it")
		d.boot("maps", "Broadside is using "+name+".\r\n")
		if info, err := os.Stat(d.CopyPath); err != nil || info.Mode()&0o004 == 0 {
			t.Errorf("not everybody can read the copy: %v, %v", info, err)
		}
	}
}

func TestPartitionWinsForAsLongAsItHasAFile(t *testing.T) {
	d := newDevice(t)
	must.NoError(d.t, os.WriteFile(d.EtcPath, []byte(d.file("etc")), 0o644))
	d.boot("etc")
	if entries, _ := os.ReadDir(d.BootDirs[0]); len(entries) > 0 {
		t.Errorf("wrote %v to a partition that nobody uses for this", entries)
	}
	d.save("broadside.toml", d.file("card"))
	d.boot("card")
	must.NoError(d.t, os.Remove(filepath.Join(d.BootDirs[0], "broadside.toml")))
	d.boot("etc", "found no file", d.EtcPath)
	d.save("broadside.toml", "nonsense")
	d.boot("etc", "cannot use", d.EtcPath)
}

func TestOlderSystemsMountItAtBoot(t *testing.T) {
	d := newDevice(t)
	must.NoError(d.t, os.Remove(d.BootDirs[0]))
	must.NoError(d.t, os.WriteFile(filepath.Join(d.BootDirs[1], "broadside.toml"), []byte(d.file("maps")), 0o600))
	d.boot("maps")
}

func TestMistakesKeepTheLastGoodFile(t *testing.T) {
	for _, c := range []struct{ name, extra, phrase string }{
		{"broadside.toml", "[radio]\nchanel = 6", "\r\nbroadside.toml:4: unknown key radio.chanel"},
		{"broadside.toml", "[store]\ndir = 'maps'", "store.dir: on the boot partition a path must be written in full"},
		{"broadside.toml", strings.Repeat("#\n", 200_000), "at most 256 KiB"},
		{"broadside.toml.rtf", "", "rich text"},
	} {
		d := newDevice(t)
		d.save(c.name, d.file("new")+c.extra)
		d.boot("", c.phrase, "does not run")
		must.NoError(d.t, os.Remove(filepath.Join(d.BootDirs[0], c.name)))
		d.save("broadside.toml", d.file("old"))
		d.boot("old")
		must.NoError(d.t, os.Remove(filepath.Join(d.BootDirs[0], "broadside.toml")))
		d.save(c.name, d.file("new")+c.extra)
		d.boot("old", c.phrase, lastGoodName)
		d.boot("old", c.phrase, lastGoodName)
	}
}

func TestTwoFiles(t *testing.T) {
	d := newDevice(t)
	d.save("broadside.toml", d.file("one"))
	d.save("broadside.toml.txt", d.file("one")+"# the same")
	d.boot("one")
	d.save("broadside.toml.txt", d.file("two"))
	d.boot("one", "broadside.toml and broadside.toml.txt say different things", lastGoodName)
	d.save("broadside.toml", `trust = ["<the line in ca.pub>"]`)
	d.boot("two", "is using broadside.toml.txt.", "broadside.toml:1:")
}

func TestStoreOutsideTheSandboxIsNoted(t *testing.T) {
	d := newDevice(t)
	d.save("broadside.toml", d.file("maps")+"[store]\ndir = '/var/lib/broadside2'")
	d.boot("maps", "dir under [store] is outside /var/lib/broadside")
}

func TestAnUnchangedFileCausesNoWrite(t *testing.T) {
	d := newDevice(t)
	for _, text := range []string{d.file("maps"), "nonsense"} {
		d.save("broadside.toml", text)
		d.boot("maps")
		before := map[string]os.FileInfo{}
		for _, name := range []string{".", reportName, lastGoodName} {
			info, err := os.Stat(filepath.Join(d.BootDirs[0], name))
			must.NoError(d.t, err)
			before[name] = info
		}
		d.boot("maps")
		for name, old := range before {
			if now, err := os.Stat(filepath.Join(d.BootDirs[0], name)); err != nil || !os.SameFile(old, now) || !old.ModTime().Equal(now.ModTime()) {
				t.Errorf("%s was written again", name)
			}
		}
	}
}

func TestCredentialGoesWithTheCopyAndStaysPrivate(t *testing.T) {
	d := newDevice(t)
	group, err := user.LookupGroupId(strconv.Itoa(os.Getgid()))
	must.NoError(d.t, err)
	d.Group = group.Name
	d.save("broadside.toml", d.file("maps")+"cal.credential = 'cal.key'")
	d.save("cal.key", "secret")
	must.NoError(d.t, d.Choose().Apply())
	cfg, err := config.Load(d.Path())
	must.NoError(d.t, err)
	info, err := os.Stat(cfg.CAL.Credential)
	must.NoError(d.t, err)
	if info.Size() != 6 || info.Mode() != 0o640 {
		t.Errorf("the copy has %d bytes and mode %v", info.Size(), info.Mode())
	}
	must.NoError(d.t, os.Remove(filepath.Join(d.BootDirs[0], "cal.key")))
	must.NoError(d.t, d.Choose().Apply())
	if exists(cfg.CAL.Credential) {
		t.Error("the copy is still there after the original was removed")
	}
}
