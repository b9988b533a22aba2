package node_test

// This file has the helpers that set up one car and check its state.

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
	"broadside/internal/test/rig/need"
)

// A car is a simulated device that runs a real node, with its store in dir.
type car struct {
	*sim.Device
	world     *world
	dir       string
	subscribe pattern.List
}

// addCar starts a car that has an empty store and subscribes to the given patterns.
func (w *world) addCar(patterns ...string) *car { return w.addCarIn(need.MemoryDir(w.t), patterns...) }

// addCarIn is addCar with the store in dir.
func (w *world) addCarIn(dir string, patterns ...string) *car {
	c := &car{Device: w.Add(), world: w, dir: dir, subscribe: parsePatterns(patterns)}
	c.restart()
	w.t.Cleanup(func() { must.NoError(w.t, c.Stop()) })
	return c
}

func parsePatterns(patterns []string) (list pattern.List) {
	for _, p := range patterns {
		list = append(list, must.Get(pattern.Parse(p)))
	}
	return list
}

// restart starts a new node on the same store. Changes to MaxFrame and Log need a restart.
func (c *car) restart() {
	must.NoError(c.world.t, c.Stop())
	must.NoError(c.world.t, c.Start(c.dir, c.subscribe, c.world.CA.Authority()))
}

// resubscribe replaces the subscriptions of the running node.
func (c *car) resubscribe(patterns ...string) {
	c.subscribe = parsePatterns(patterns)
	c.Node.Reconfigure(c.world.Now(), c.subscribe)
}

// install puts versions in the store, as an import would.
func (c *car) install(versions ...[]fixture.Version) *car {
	fixture.Install(c.Store, versions...)
	return c
}

// path returns where the car keeps a file of the provider "maps".
func (c *car) path(name string) string { return filepath.Join(c.dir, "files", "maps", name) }

// corruptFiles flips a bit in every 1,000 bytes of each file in the store that matches glob.
func (c *car) corruptFiles(glob string) {
	for _, path := range must.Get(filepath.Glob(filepath.Join(c.dir, glob))) {
		content := must.Get(os.ReadFile(path))
		for i := 0; i < len(content); i += 1000 {
			content[i] ^= 1
		}
		must.NoError(c.world.t, os.WriteFile(path, content, 0o644))
	}
}

// has returns the condition that the car holds all the versions. The condition ends the test if
// the store lists a version whose content on disk is wrong. To save time, it does not check a
// version again once it has found it.
func (c *car) has(versions ...[]fixture.Version) func() bool {
	rest := slices.Concat(versions...)
	return func() bool {
		for ; len(rest) > 0; rest = rest[1:] {
			v := rest[0]
			f := c.Store.File(v.Cert.FileID())
			if !f.Whole || f.Held.InstanceID() != v.Cert.InstanceID() {
				return false
			}
			got, err := os.ReadFile(c.path(v.Cert.Name))
			if v.Cert.Withdrawn && !errors.Is(err, os.ErrNotExist) ||
				!v.Cert.IsCatalogue() && !v.Cert.Withdrawn && (err != nil || !bytes.Equal(got, v.Content)) {
				c.world.t.Fatalf("%s on disk is not version %d (%v)", v.Cert.Name, v.Cert.Version, err)
			}
		}
		return true
	}
}

// refused returns the condition that the car has refused something for the given reason.
func (c *car) refused(reason string) func() bool {
	return func() bool { return c.Report().Counters.Refused[reason] > 0 }
}

// warns reports whether the car has a health warning with the given code.
func (c *car) warns(code string) bool {
	health := c.Report().Health
	return slices.ContainsFunc(health, func(w status.Warning) bool { return w.Code == code })
}
