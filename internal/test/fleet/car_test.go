package fleet

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"broadside/filestore"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/node/workqueue"
)

var patterns = []string{"*", "*", "maps", "cams", "fuel", "maps/a", "maps/c/*", "cams/b", "cams/a/2", "*/d", "fuel/**/1"}

// A car is a device that the oracle watches.
type car struct {
	*sim.Device
	f         *fleet
	number    int
	dir       string
	subscribe pattern.List
	busyUntil time.Duration
	carHistory
}

func (f *fleet) newCar() *car {
	c := &car{Device: f.Add(), f: f, number: len(f.cars), dir: f.newDir(), carHistory: newCarHistory()}
	c.MaxFrame = oneOf(f, 1500, 2000, 2304, 2304)
	c.JobTime = oneOf(f, 300*time.Microsecond, 300*time.Microsecond, 5*time.Millisecond, 40*time.Millisecond)
	c.CommitTime = oneOf(f, 0, 20*time.Millisecond, 300*time.Millisecond)
	c.AfterJob = func(id workqueue.ID) {
		c.checkKeys()
		if id == workqueue.Commit {
			c.checkFiles()
		}
	}
	c.subscribe = (pattern.List{f.pattern("*")})
	if c.number > 0 {
		c.subscribe = pattern.Union(pattern.List{f.pattern(oneOf(f, patterns...))}, pattern.List{f.pattern(oneOf(f, patterns...))})
	}
	c.start()
	f.t.Cleanup(func() { _ = c.Stop() })
	return c
}

func (f *fleet) pattern(text string) pattern.Pattern {
	p, err := pattern.Parse(text)
	f.check(err)
	return p
}

func (c *car) String() string { return fmt.Sprintf("car %d", c.number) }

func (c *car) start() {
	c.f.note("%s starts, wanting %q", c, c.subscribe.Strings())
	c.f.check(c.Start(c.dir, c.subscribe, c.f.ca))
	c.Store.SetLimits(filestore.Limits{Wanted: c.subscribe.Match})
	c.SetStation(&frameChecker{Station: c.Node, car: c})
	c.checkAfterRestart()
}

// restart stops the node cleanly or kills it, may delete the index or the journal, and
// starts it again. The further effects of a power cut are left to the store's own tests.
func (c *car) restart() {
	f, old := c.f, c.dir
	killed := f.chance(2)
	lost := oneOf(f, "", "", "", "index.db", "index.db", "journal")
	f.note("%s stops; killed: %t; loses: %q", c, killed, lost)
	if killed {
		c.dir = f.snapshot(old) // copy the store before Stop commits
	}
	f.check(c.Stop())
	if killed {
		f.check(os.RemoveAll(old))
	} else {
		c.markKeysSaved()
	}
	if lost != "" {
		f.check(os.RemoveAll(filepath.Join(c.dir, lost)))
	}
	c.start()
}

// snapshot copies a store or a repository. Only the files at the top are rewritten in place,
// so the rest can be hard links.
func (f *fleet) snapshot(from string) string {
	to := f.newDir()
	f.check(fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		source, target := filepath.Join(from, name), filepath.Join(to, name)
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.Mkdir(target, 0o755)
		case name != entry.Name():
			return os.Link(source, target)
		}
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		return os.WriteFile(target, content, 0o644)
	}))
	return to
}

// changeSubscriptions adds or removes a subscription, as the daemon does for `subscribe` and
// `unsubscribe`.
func (c *car) changeSubscriptions() {
	p := c.f.pattern(oneOf(c.f, patterns...))
	if len(c.subscribe) > 0 && c.f.chance(2) {
		p = oneOf(c.f, c.subscribe...)
	}
	leaving := c.subscribe.Has(p)
	c.subscribe = append(slices.Clone(c.subscribe), p)
	if leaving {
		c.subscribe = c.subscribe.Without(p)
	}
	c.f.note("%s now wants %q", c, c.subscribe.Strings())
	c.Store.SetLimits(filestore.Limits{Wanted: c.subscribe.Match})
	c.Node.Reconfigure(c.f.Now(), c.subscribe)
	if leaving {
		_, err := c.Store.Remove(func(provider, name string) bool { return p.Match(provider, name) && !c.subscribe.Match(provider, name) })
		c.f.check(err)
	}
	c.checkFiles()
}

// importFrom imports from a repository, and sometimes interrupts the import. It ignores
// files that the import refuses, because an old copy may rightly be refused.
func (c *car) importFrom(dir string) {
	runs := oneOf(c.f, -1, -1, -1, 1+c.f.random.IntN(6))
	c.f.note("%s imports from %s, for %d runs of blocks", c, filepath.Base(dir), runs)
	_, err := c.tryImport(dir, runs)
	if runs < 0 {
		c.f.check(err)
	}
}

func (c *car) tryImport(dir string, runs int) (importer.Report, error) {
	source, err := importer.OpenFolder(dir)
	c.f.check(err)
	defer source.Close()
	ctx, interrupt := context.WithCancel(c.f.t.Context())
	defer interrupt()
	defer c.checkFiles()
	defer c.checkKeys()
	return importer.Import(ctx, source, c.Store, c.subscribe, func(importer.Progress) {
		runs--
		if runs == 0 {
			interrupt()
		}
	})
}
