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

func (pub *testPublisher) withLedger(opts Options) Options {
	opts.Ledger = LedgerPath(pub.key)
	return opts
}

func (pub *testPublisher) manifestPath() string { return filepath.Join(pub.repo, ManifestName("maps")) }

func TestVersionsContinueAfterTheRepositoryIsLostOrDamaged(t *testing.T) {
	for name, damage := range map[string]func(pub *testPublisher, backup string){
		"lost":             func(pub *testPublisher, _ string) { must.Do(os.RemoveAll(pub.repo)) },
		"an old backup":    func(pub *testPublisher, backup string) { pub.repo = backup },
		"manifest missing": func(pub *testPublisher, _ string) { must.Do(os.Remove(pub.manifestPath())) },
		"manifest cut":     func(pub *testPublisher, _ string) { must.Do(os.Truncate(pub.manifestPath(), 200)) },
		"a forged version": func(pub *testPublisher, _ string) {
			r := pub.open()
			forged := *r.files["a"]
			forged.Version = math.MaxUint32
			must.Do(r.save([]*certs.Signed{&forged}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			pub, backup := newTestPublisher(t, "a", "gone", "same"), t.TempDir()
			pub.publish(pub.withLedger(Options{}))
			must.Do(os.CopyFS(backup, os.DirFS(pub.repo)))
			pub.write("a", "second")
			pub.write("later", "later")
			pub.remove("gone")
			pub.publish(pub.withLedger(Options{Prune: true}))
			damage(pub, backup)

			pub.write("a", "third")
			report := pub.publish(pub.withLedger(Options{}))
			must.Equal(t, "recovered, first", []bool{report.Recovered, report.First}, []bool{true, false})
			pub.expect("a v3", "gone v2 withdrawn", "later v1", "same v1")
			before := snapshot(filepath.Dir(pub.key))
			must.Equal(t, "notes", pub.publish(pub.withLedger(Options{})).Notes(), nil)
			must.Equal(t, "after a publish of nothing", snapshot(filepath.Dir(pub.key)), before)
		})
	}
}

func TestBackupFromBeforeTheKeyChanged(t *testing.T) {
	pub, backup := newTestPublisher(t, "a"), t.TempDir()
	pub.publish(pub.withLedger(Options{}))
	must.Do(os.CopyFS(backup, os.DirFS(pub.repo)))
	pub.issue()
	pub.write("a", "second")
	pub.publish(pub.withLedger(Options{}))
	pub.repo = backup
	pub.write("a", "third")
	pub.publish(pub.withLedger(Options{}))
	pub.expect("a v3")
}

func TestTwoRepositoriesOfOneKeyAgree(t *testing.T) {
	pub := newTestPublisher(t)
	repos := []string{pub.repo, t.TempDir()}
	var content strings.Builder
	for i := range 5000 {
		content.WriteString(certs.NewFileID("maps", string(rune(i))).String())
	}
	for _, ending := range []string{"one", "two", "two"} {
		pub.write("a", content.String()+ending)
		for _, pub.repo = range repos {
			pub.publish(pub.withLedger(Options{}))
		}
	}
	for _, pub.repo = range repos {
		pub.expect("a v2")
		c := pub.open().files["a"]
		for form := range c.Forms() {
			must.Get(os.Stat(filepath.Join(pub.repo, BlobName("maps", c.BlobOf(form).ID()))))
		}
		must.Equal(t, "kind of the last encoding", c.Encodings[len(c.Encodings)-1].Kind, certs.Patch)
	}
}

func TestUnusableLedgerIsWrittenAgain(t *testing.T) {
	for name, damage := range map[string]func(pub *testPublisher){
		"missing":        func(pub *testPublisher) { must.Do(os.Remove(LedgerPath(pub.key))) },
		"cut short":      func(pub *testPublisher) { must.Do(os.Truncate(LedgerPath(pub.key), 200)) },
		"empty":          func(pub *testPublisher) { must.Do(os.Truncate(LedgerPath(pub.key), 0)) },
		"an earlier key": (*testPublisher).issue,
		"behind":         func(pub *testPublisher) { pub.write("a", "from another machine"); pub.publish(Options{}) },
	} {
		t.Run(name, func(t *testing.T) {
			pub := newTestPublisher(t, "a")
			pub.publish(pub.withLedger(Options{}))
			damage(pub)
			notes := strings.Join(pub.publish(pub.withLedger(Options{})).Notes(), "")
			must.Equal(t, "told", strings.Contains(notes, "no usable ledger"), name != "an earlier key" && name != "behind")
			must.Equal(t, "notes the next time", pub.publish(pub.withLedger(Options{})).Notes(), nil)
			must.Equal(t, "ledger", must.Get(os.ReadFile(LedgerPath(pub.key))), must.Get(os.ReadFile(pub.manifestPath())))
		})
	}
}

func TestWithNoLedgerThePublisherIsTold(t *testing.T) {
	pub := newTestPublisher(t, "a")
	notes := strings.Join(pub.publish(Options{Ledger: filepath.Join(pub.ca, "absent", "ledger")}).Notes(), "\n")
	if !strings.Contains(notes, "devices will ignore them") || !strings.Contains(notes, "No ledger could be kept") {
		t.Errorf("the notes are %q", notes)
	}

	r := pub.open()
	forged := *r.files["a"]
	forged.Version++
	must.Do(r.save([]*certs.Signed{&forged}))
	must.ErrorContains(t, pub.tryPublish(Options{}), "signature", "new key")
}

func TestNewKeyOnAnEmptyFolderAndNoRepository(t *testing.T) {
	pub := newTestPublisher(t)
	pub.issue()
	must.ErrorContains(t, pub.tryPublish(Options{}), "devices would remove every file", "--force")
	pub.publish(Options{Prune: true, Force: true})
	pub.expect()
}

func TestNewKeyContinuesFromTheEarlierKeysLedger(t *testing.T) {
	pub, backup := newTestPublisher(t, "a", "b", "kept"), t.TempDir()
	pub.publish(pub.withLedger(Options{}))
	must.Do(os.CopyFS(backup, os.DirFS(pub.repo)))
	pub.remove("b")
	pub.write("kept", "second")
	pub.write("later", "later")
	pub.publish(pub.withLedger(Options{Prune: true}))
	pub.remove("kept")
	pub.remove("later")
	pub.repo = backup
	pub.issue()
	report := pub.publish(pub.withLedger(Options{}))
	must.Equal(t, "recovered", report.Recovered, true)
	must.Equal(t, "kept, but with no blob", report.Lost, []string{"kept", "later"})
	files := pub.open().files
	must.Equal(t, "b is withdrawn", files["b"].Withdrawn, true)
	must.Equal(t, "version of kept", files["kept"].Version, 2)
}

func TestNewKeySignsNothingThatTheLedgerDoesNotConfirm(t *testing.T) {
	for name, forge := range map[string]func(c *certs.Signed){
		"a new name":    func(c *certs.Signed) { c.Name = "kept too" },
		"a new version": func(c *certs.Signed) { c.Version++ },
		"a withdrawal": func(c *certs.Signed) {
			c.Certificate = certs.Certificate{Provider: c.Provider, KeySerial: c.KeySerial, Key: c.Key, Name: c.Name, Version: 2, Withdrawn: true}
		},
	} {
		t.Run(name, func(t *testing.T) {
			pub := newTestPublisher(t, "a", "b", "kept")
			pub.publish(pub.withLedger(Options{}))
			pub.remove("kept")
			r := pub.open()
			forged := *r.files["kept"]
			forge(&forged)
			must.Do(r.save([]*certs.Signed{&forged}))
			pub.issue()
			must.ErrorContains(t, pub.tryPublish(pub.withLedger(Options{})), "such as "+forged.Name, "--prune")
			pub.publish(pub.withLedger(Options{Prune: true}))
			must.Equal(t, "withdrawn", pub.open().files[forged.Name].Withdrawn, true)
		})
	}
}

func TestNewKeyWithNoLedgerKeepsNothing(t *testing.T) {
	pub := newTestPublisher(t, "a", "kept")
	pub.publish(Options{})
	pub.remove("kept")
	pub.issue()
	must.ErrorContains(t, pub.tryPublish(pub.withLedger(Options{})), "such as kept", "--prune")
}
