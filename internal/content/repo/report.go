package repo

import (
	"fmt"
	"io"
	"strings"

	"broadside/certs"
	"broadside/internal/base/text"
)

// A Report says what Publish did.
type Report struct {
	Provider  string
	KeySerial uint32
	NewKey    bool     // every file was signed again, with a new key
	First     bool     // neither the repository nor the ledger had any file of this provider
	Recovered bool     // the repository was lost or out of date, so versions continued from the ledger
	Unchecked bool     // there was no usable ledger to check that the repository was up to date
	Changes   []Change // the new versions, not including the catalogue's
	Unchanged int      // the number of files in the folder that keep their version
	Repaired  []string // files whose missing or short blobs were written again; "" is the catalogue
	Kept      []string // files that are no longer in the folder but are still published
	Lost      []string // kept files whose blobs are missing or short
	Skipped   []Skip
	// LedgerErr is why the ledger could not be written.
	LedgerErr error
}

// Notes returns the warnings to show to the user in addition to the result.
func (r Report) Notes() (notes []string) {
	if r.Recovered {
		notes = append(notes, "The repository was missing or out of date. Versions go on from the ledger beside the key.")
	}
	if r.Unchecked {
		notes = append(notes, "There was no usable ledger beside the key, so the repository is taken to be up to date. "+r.ifOutOfDate())
	}
	if r.First {
		notes = append(notes, fmt.Sprintf("Versions start at 1, which is right if this is the first publish with key %d. "+
			"If it is not, devices will ignore them: restore the repository, or publish with a new key from 'broadside ca issue'.", r.KeySerial))
	}
	if r.First && r.KeySerial > 1 {
		notes = append(notes, "Devices will remove the files of earlier keys that this folder does not have.")
	}
	if r.LedgerErr != nil {
		notes = append(notes, "No ledger could be kept beside the key, so back up the repository: "+text.Safe(r.LedgerErr.Error()))
	}
	return notes
}

func (r Report) ifOutOfDate() string {
	if r.NewKey {
		return "If it is an old copy, devices will remove the later files that this folder does not have."
	}
	return "If it is an old copy, devices will ignore these versions: publish with a new key from 'broadside ca issue'."
}

// A Change is a new version of a file.
type Change struct {
	Action  Action
	Name    string
	Version uint32
	Size    uint64
	// Compressed is the size of the compressed form, or 0 if there is none. Patches has the size of
	// each patch, starting with the one from the newest base.
	Compressed uint64
	Patches    []uint64
}

func newChange(old *certs.Signed, next *certs.Certificate) Change {
	c := Change{Action: action(old, next), Name: next.Name, Version: next.Version, Size: next.Size}
	for _, e := range next.Encodings {
		switch e.Kind {
		case certs.Compressed:
			c.Compressed = e.Size
		case certs.Patch:
			c.Patches = append(c.Patches, e.Size)
		}
	}
	return c
}

func (c Change) detail() string {
	s := fmt.Sprintf("version %d", c.Version)
	if c.Action != Withdrawn {
		s += ", " + text.Bytes(c.Size)
	}
	if c.Compressed > 0 {
		s += ", compressed " + text.Bytes(c.Compressed)
	}
	for _, size := range c.Patches {
		s += ", patch " + text.Bytes(size)
	}
	return s
}

// An Action is the kind of a Change.
type Action string

// The kinds of Change.
const (
	Added     Action = "added"
	Updated   Action = "updated"
	Withdrawn Action = "withdrawn"
)

// A Skip is a file or folder that was left out.
type Skip struct {
	Name, Reason string
}

func action(old *certs.Signed, next *certs.Certificate) Action {
	switch {
	case next.Withdrawn:
		return Withdrawn
	case old == nil || old.Withdrawn:
		return Added
	}
	return Updated
}

func describe(name string) string {
	if name == "" {
		return "the catalogue"
	}
	return text.Safe(name)
}

// Print writes a line for each file that was changed, repaired, skipped, kept or lost, and then a
// summary.
func (r Report) Print(w io.Writer) error {
	var b strings.Builder
	line := func(verb Action, name, detail string) {
		fmt.Fprintf(&b, "%-9s %s (%s)\n", verb, describe(name), text.Safe(detail))
	}
	count := map[Action]int{}
	for _, c := range r.Changes {
		count[c.Action]++
		line(c.Action, c.Name, c.detail())
	}
	for _, name := range r.Repaired {
		line("repaired", name, "the repository's copy was missing or short")
	}
	for _, s := range r.Skipped {
		line("skipped", s.Name, s.Reason)
	}
	for _, name := range r.Kept {
		line("kept", name, "gone from the folder or skipped; --prune withdraws it")
	}
	for _, name := range r.Lost {
		line("lost", name, "the repository's copy is missing or short; put the file back, or use --prune")
	}
	if r.NewKey {
		fmt.Fprintf(&b, "Everything is now certified with key %d.\n", r.KeySerial)
	}
	fmt.Fprintf(&b, "%s: %d added, %d updated, %d withdrawn, %d unchanged, %d skipped\n",
		r.Provider, count[Added], count[Updated], count[Withdrawn], r.Unchanged, len(r.Skipped))
	_, err := io.WriteString(w, b.String())
	return err
}
