package fleet

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
)

const (
	// convergeTimeout is longer than two of the longest pauses between rounds of discovery.
	convergeTimeout = 90 * time.Second
	// drainTime lets the last rounds of discovery end.
	drainTime = 8 * time.Second
)

// settle brings all cars into range and checks that they converge. First it replaces stolen
// keys, which only a publisher can do, and imports the repository into the depot.
func (f *fleet) settle() {
	for _, p := range f.providers {
		if p.stolen && !p.revoked || p.revoked && f.chance(2) {
			p.replaceKey()
		}
	}
	report, err := f.cars[0].tryImport(f.repoDir(), -1)
	f.check(err)
	f.check(report.Err())
	f.note("all meet")
	f.Path = sim.Everywhere(oneOf(f, clean, fair, rough))
	for end := f.Now() + convergeTimeout; f.firstDifference() != ""; f.Run(time.Second) {
		if f.Now() >= end {
			f.fail("no convergence: %s", f.firstDifference())
		}
	}
	f.note("all have converged")
	f.check(f.thief.Stop())
	f.Run(drainTime)
	f.expectQuiet()
	for _, c := range f.cars {
		clear(c.compared)
		c.checkFiles()
	}
	if s := f.firstDifference(); s != "" {
		f.fail("after convergence: %s", s)
	}
}

// firstDifference describes the first way in which the fleet has not converged, or returns "" if it has.
func (f *fleet) firstDifference() string {
	for _, c := range f.cars {
		shown := slices.Sorted(maps.Keys(c.list()))
		for _, p := range f.providers {
			if s := c.firstDifference(p, shown); s != "" {
				return fmt.Sprint(c, " ", s)
			}
		}
	}
	return ""
}

func (c *car) firstDifference(p *provider, shown []string) string {
	last := p.key().Provider()
	last.Revoked = p.revoked
	if c.keys[p.name].leastSerial != leastValidSerial(last) {
		return "has not heard of the last key of " + p.name
	}
	for _, path := range shown {
		name, isTheirs := strings.CutPrefix(path, p.name+"/")
		if isTheirs && !c.subscribe.Match(p.name, name) {
			return "has " + path + ", which it does not subscribe to"
		}
		if _, published := p.published[name]; isTheirs && !published && !p.revoked {
			return "has " + path + ", which is not published"
		}
	}
	if p.revoked {
		return "" // a revoked provider's files stay as they were
	}
	for _, name := range slices.Sorted(maps.Keys(p.published)) {
		path := p.name + "/" + name
		if c.subscribe.Match(p.name, name) && (!slices.Contains(shown, path) || !bytes.Equal(c.read(path), p.published[name])) {
			return "lacks the last content of " + path + c.explain(certs.NewFileID(p.name, name))
		}
	}
	for _, cert := range p.manifest {
		held := c.Store.File(cert.FileID()).Held
		if c.subscribe.Match(p.name, cert.Name) && (held == nil || held.InstanceID() != cert.InstanceID()) {
			return "lacks the certificate of " + describe(cert) + c.explain(cert.FileID())
		}
	}
	return ""
}

func (c *car) explain(id certs.FileID) (text string) {
	file, report := c.Store.File(id), c.Report()
	if file.Held != nil {
		text = fmt.Sprintf("\nIt holds %s; whole: %t", describe(file.Held), file.Whole)
	}
	for _, p := range file.Partials {
		text += fmt.Sprintf("\nIt has %d of %d bytes of form %d of %s", p.Bytes, p.Size, p.Form, describe(p.Certificate))
	}
	return fmt.Sprintf("%s\nTransfers: %+v\nCounters: %+v\nHealth: %+v", text, report.Transfers(), report.Counters, report.Health)
}

// expectQuiet checks that the converged fleet fetches nothing and leaves the channel mostly
// idle. Discovery is allowed, because cars with different subscriptions never have the same
// content hash.
func (f *fleet) expectQuiet() {
	const length = 5 * time.Second
	f.settled = true
	busy, installs := f.TotalAirtime(), f.installs
	f.Run(length)
	busyFraction := float64(f.TotalAirtime()-busy) / float64(length)
	f.note("the channel is %.1f%% busy", 100*busyFraction)
	if busyFraction > 0.15 || f.installs > installs {
		f.fail("with nothing left to fetch, the channel is %.0f%% busy and %d files were installed", 100*busyFraction, f.installs-installs)
	}
}
