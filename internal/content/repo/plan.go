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

// ErrMostFiles means that a prune would withdraw most of the files, and so needs Options.Force.
var ErrMostFiles = errors.New("that is most of them")

// A plan is the result of comparing the names in the folder with the published names.
type plan struct {
	names       []string // every name that is or ever was published, for the catalogue
	conflicting []string // published files whose names conflict with a new file or folder
	missing     []string // the other published files that are no longer in the folder
	withdrawn   []string // names that were withdrawn earlier and stay withdrawn
	live        int      // the number of published files, not counting withdrawals
	// versionFloor has an entry for each name in the folder. The name's next version must be higher
	// than the entry. The entry is the highest version with content among the names that conflict
	// with it, as the file "a" conflicts with "a/b". A device that receives both files keeps the
	// one with the higher stamp, whether or not it has received the withdrawal of the other.
	versionFloor map[string]uint32
}

func newPlan(published map[string]*certs.Signed, inputs []inputFile) plan {
	p := plan{versionFloor: make(map[string]uint32, len(inputs))}
	for _, src := range inputs {
		p.names = append(p.names, src.name)
		p.versionFloor[src.name] = 0
	}
	blocked := p.findConflicts(published)
	for _, name := range slices.Sorted(maps.Keys(published)) {
		c := published[name]
		if c.IsCatalogue() {
			continue
		}
		if !c.Withdrawn {
			p.live++
		}
		if _, present := p.versionFloor[name]; present {
			continue
		}
		p.names = append(p.names, name)
		switch {
		case c.Withdrawn:
			p.withdrawn = append(p.withdrawn, name)
		case blocked[name]:
			p.conflicting = append(p.conflicting, name)
		default:
			p.missing = append(p.missing, name)
		}
	}
	return p
}

// findConflicts sets versionFloor. It returns the published names that conflict with a file in the
// folder, because one of the two names is a parent folder of the other.
func (p *plan) findConflicts(published map[string]*certs.Signed) map[string]bool {
	blocked := map[string]bool{}
	checkPair := func(present, old string) {
		floor, isPresent := p.versionFloor[present]
		if c := published[old]; isPresent && c != nil {
			last := c.Version
			if c.Withdrawn {
				last--
			}
			blocked[old] = true
			p.versionFloor[present] = max(floor, last)
		}
	}
	for _, name := range p.names {
		for folder := range parentFolders(name) {
			checkPair(name, folder)
		}
	}
	for name := range published {
		for folder := range parentFolders(name) {
			checkPair(folder, name)
		}
	}
	return blocked
}

// parentFolders yields the path of each folder that leads to name.
func parentFolders(name string) iter.Seq[string] {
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
	if opts.Prune && !opts.Force && 2*len(p.missing) > p.live {
		return fmt.Errorf("--prune would withdraw %d of %d files from every device, and %w\n"+
			"Check that this is the right folder and that its disk is mounted; add --force if you mean it", len(p.missing), p.live, ErrMostFiles)
	}
	return nil
}

func nextVersion(last uint32) (uint32, error) {
	if last == math.MaxUint32 {
		return 0, errors.New("its version numbers have run out: publish with a new key from 'broadside ca issue'")
	}
	return last + 1, nil
}
