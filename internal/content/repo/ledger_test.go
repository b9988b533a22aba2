package repo

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func (d *desk) withLedger(opts Options) Options {
	opts.Ledger = LedgerPath(d.key)
	return opts
}

func (d *desk) manifestPath() string { return filepath.Join(d.repo, ManifestName("maps")) }

func TestVersionsGoOnWhateverBecameOfTheRepository(t *testing.T) {
	for name, mishap := range map[string]func(d *desk, backup string){
		"lost":             func(d *desk, _ string) { must.Do(os.RemoveAll(d.repo)) },
		"an old backup":    func(d *desk, backup string) { d.repo = backup },
		"manifest missing": func(d *desk, _ string) { must.Do(os.Remove(d.manifestPath())) },
		"manifest cut":     func(d *desk, _ string) { must.Do(os.Truncate(d.manifestPath(), 200)) },
		"a forged version": func(d *desk, _ string) {
			r := d.open()
			forged := *r.files["a"]
			forged.Version = math.MaxUint32
			must.Do(r.save([]*certs.Signed{&forged}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			d, backup := newDesk(t, "a", "gone", "same"), t.TempDir()
			d.publish(d.withLedger(Options{}))
			must.Do(os.CopyFS(backup, os.DirFS(d.repo)))
			d.write("a", "second")
			d.write("later", "later")
			d.remove("gone")
			d.publish(d.withLedger(Options{Prune: true}))
			mishap(d, backup)

			d.write("a", "third")
			report := d.publish(d.withLedger(Options{}))
			equal(t, "recovered, first", []bool{report.Recovered, report.First}, []bool{true, false})
			d.expect("a v3", "gone v2 withdrawn", "later v1", "same v1")
			before := snapshot(filepath.Dir(d.key))
			equal(t, "notes", d.publish(d.withLedger(Options{})).Notes(), nil)
			equal(t, "after a publish of nothing", snapshot(filepath.Dir(d.key)), before)
		})
	}
}

func TestBackupFromBeforeTheKeyChanged(t *testing.T) {
	d, backup := newDesk(t, "a"), t.TempDir()
	d.publish(d.withLedger(Options{}))
	must.Do(os.CopyFS(backup, os.DirFS(d.repo)))
	d.issue()
	d.write("a", "second")
	d.publish(d.withLedger(Options{}))
	d.repo = backup
	d.write("a", "third")
	d.publish(d.withLedger(Options{}))
	d.expect("a v3")
}

func TestTwoRepositoriesOfOneKeyAgree(t *testing.T) {
	d := newDesk(t)
	repos, content := []string{d.repo, t.TempDir()}, strings.Builder{}
	for i := range 5000 {
		content.WriteString(certs.NewFileID("maps", string(rune(i))).String())
	}
	for _, ending := range []string{"one", "two", "two"} {
		d.write("a", content.String()+ending)
		for _, d.repo = range repos {
			d.publish(d.withLedger(Options{}))
		}
	}
	for _, d.repo = range repos {
		d.expect("a v2")
		c := d.open().files["a"]
		for form := range c.Forms() {
			must.Get(os.Stat(filepath.Join(d.repo, BlobName("maps", c.BlobOf(form).ID()))))
		}
		equal(t, "kind of the last encoding", c.Encodings[len(c.Encodings)-1].Kind, certs.Patch)
	}
}

func TestLedgerThatIsOfNoUseIsWrittenAgain(t *testing.T) {
	for name, spoil := range map[string]func(d *desk){
		"missing":        func(d *desk) { must.Do(os.Remove(LedgerPath(d.key))) },
		"cut short":      func(d *desk) { must.Do(os.Truncate(LedgerPath(d.key), 200)) },
		"empty":          func(d *desk) { must.Do(os.Truncate(LedgerPath(d.key), 0)) },
		"an earlier key": (*desk).issue,
		"behind":         func(d *desk) { d.write("a", "from another machine"); d.publish(Options{}) },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t, "a")
			d.publish(d.withLedger(Options{}))
			spoil(d)
			notes := strings.Join(d.publish(d.withLedger(Options{})).Notes(), "")
			equal(t, "told", strings.Contains(notes, "no usable ledger"), name != "an earlier key" && name != "behind")
			equal(t, "notes the next time", d.publish(d.withLedger(Options{})).Notes(), nil)
			equal(t, "ledger", must.Get(os.ReadFile(LedgerPath(d.key))), must.Get(os.ReadFile(d.manifestPath())))
		})
	}
}

func TestWithNoLedgerThePublisherIsTold(t *testing.T) {
	d := newDesk(t, "a")
	notes := strings.Join(d.publish(Options{Ledger: filepath.Join(d.ca, "absent", "ledger")}).Notes(), "\n")
	if !strings.Contains(notes, "devices will ignore them") || !strings.Contains(notes, "No ledger could be kept") {
		t.Errorf("the notes are %q", notes)
	}

	r := d.open()
	forged := *r.files["a"]
	forged.Version++
	must.Do(r.save([]*certs.Signed{&forged}))
	refused(t, d.try(Options{}), "signature", "new key")
}

func TestNewKeyOnAnEmptyFolderAndNoRepository(t *testing.T) {
	d := newDesk(t)
	d.issue()
	refused(t, d.try(Options{}), "devices would remove every file", "--force")
	d.publish(Options{Prune: true, Force: true})
	d.expect()
}

func TestNewKeyGoesOnFromTheEarlierKeysLedger(t *testing.T) {
	d, backup := newDesk(t, "a", "b", "kept"), t.TempDir()
	d.publish(d.withLedger(Options{}))
	must.Do(os.CopyFS(backup, os.DirFS(d.repo)))
	d.remove("b")
	d.write("kept", "second")
	d.write("later", "later")
	d.publish(d.withLedger(Options{Prune: true}))
	d.remove("kept")
	d.remove("later")
	d.repo = backup
	d.issue()
	report := d.publish(d.withLedger(Options{}))
	equal(t, "recovered", report.Recovered, true)
	equal(t, "kept, but with no blob", report.Lost, []string{"kept", "later"})
	files := d.open().files
	equal(t, "b is withdrawn", files["b"].Withdrawn, true)
	equal(t, "version of kept", files["kept"].Version, 2)
}

func TestNewKeySignsNothingOnTheRepositorysWord(t *testing.T) {
	for name, forge := range map[string]func(c *certs.Signed){
		"a new name":    func(c *certs.Signed) { c.Name = "kept too" },
		"a new version": func(c *certs.Signed) { c.Version++ },
		"a withdrawal": func(c *certs.Signed) {
			c.Certificate = certs.Certificate{Provider: c.Provider, KeySerial: c.KeySerial, Key: c.Key, Name: c.Name, Version: 2, Withdrawn: true}
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t, "a", "b", "kept")
			d.publish(d.withLedger(Options{}))
			d.remove("kept")
			r := d.open()
			forged := *r.files["kept"]
			forge(&forged)
			must.Do(r.save([]*certs.Signed{&forged}))
			d.issue()
			refused(t, d.try(d.withLedger(Options{})), "such as "+forged.Name, "--prune")
			d.publish(d.withLedger(Options{Prune: true}))
			equal(t, "withdrawn", d.open().files[forged.Name].Withdrawn, true)
		})
	}
}

func TestNewKeyWithNoLedgerKeepsNothing(t *testing.T) {
	d := newDesk(t, "a", "kept")
	d.publish(Options{})
	d.remove("kept")
	d.issue()
	refused(t, d.try(d.withLedger(Options{})), "such as kept", "--prune")
}
