package repo

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"

	"broadside/certs"
)

// ErrMostFiles means that a prune needs Options.Force.
var ErrMostFiles = errors.New("that is most of them")

// A plan compares the names in the folder with those published.
type plan struct {
	names     []string // every name there has been, for the catalogue
	displaced []string // published files that a file or folder now stands in the way of
	vanished  []string // other published files that have left the folder
	withdrawn []string // earlier withdrawals that still hold
	live      int      // published files, withdrawals not counted
	// floor is, for a name in the folder, the last version with content of any
	// name that it cannot exist beside. A device that hears of both keeps the
	// higher stamp, whether or not it has heard of the withdrawal.
	floor map[string]uint32
}

func newPlan(published map[string]*certs.Signed, sources []source) plan {
	p := plan{floor: make(map[string]uint32, len(sources))}
	for _, src := range sources {
		p.names, p.floor[src.name] = append(p.names, src.name), 0
	}
	blocked := p.findClashes(published)
	for _, name := range slices.Sorted(maps.Keys(published)) {
		c := published[name]
		if c.IsCatalogue() {
			continue
		}
		if !c.Withdrawn {
			p.live++
		}
		if _, present := p.floor[name]; present {
			continue
		}
		p.names = append(p.names, name)
		switch {
		case c.Withdrawn:
			p.withdrawn = append(p.withdrawn, name)
		case blocked[name]:
			p.displaced = append(p.displaced, name)
		default:
			p.vanished = append(p.vanished, name)
		}
	}
	return p
}

// findClashes sets the floors, and returns the published names that lie above
// or below a file in the folder.
func (p *plan) findClashes(published map[string]*certs.Signed) map[string]bool {
	blocked := map[string]bool{}
	clash := func(present, old string) {
		floor, isPresent := p.floor[present]
		if c := published[old]; isPresent && c != nil {
			last := c.Version
			if c.Withdrawn {
				last--
			}
			blocked[old], p.floor[present] = true, max(floor, last)
		}
	}
	for _, name := range p.names {
		for folder := range folders(name) {
			clash(name, folder)
		}
	}
	for name := range published {
		for folder := range folders(name) {
			clash(folder, name)
		}
	}
	return blocked
}

// folders yields the folders that lead to name.
func folders(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := range len(name) {
			if name[i] == '/' && !yield(name[:i]) {
				return
			}
		}
	}
}

func (p *plan) check(opts Options) error {
	if len(p.names) > certs.MaxFiles {
		return fmt.Errorf("the provider would have %d names, withdrawn ones included; the limit is %d: publish the rest as another provider",
			len(p.names), certs.MaxFiles)
	}
	if err := certs.CheckCatalogue(p.names); err != nil {
		return fmt.Errorf("%w: shorten them, or publish some as another provider", err)
	}
	if opts.Prune && !opts.Force && 2*len(p.vanished) > p.live {
		return fmt.Errorf("--prune would withdraw %d of %d files from every device, and %w\n"+
			"Check that this is the right folder and that its disk is mounted; add --force if you mean it", len(p.vanished), p.live, ErrMostFiles)
	}
	return nil
}

func nextVersion(last uint32) (uint32, error) {
	if last == math.MaxUint32 {
		return 0, errors.New("its version numbers have run out: publish with a new key from 'broadside ca issue'")
	}
	return last + 1, nil
}
