// Package fetch has the decisions that are the same whether a file comes from a
// peer or from a repository: which form of it to fetch, and when to commit what has
// arrived. It has no clock and knows no source.
package fetch

import (
	"errors"
	"slices"

	"github.com/bits-and-blooms/bitset"

	"broadside/certs"
	"broadside/filestore"
)

// ErrNothingNew means that the source has only blocks that the store has too.
var ErrNothingNew = errors.New("the source has no block that is of use")

// A Holding is what a source claims to have of one form of a version. Nobody has
// signed the claim.
type Holding struct {
	Form  certs.Form
	Whole bool
	// Runs are the blocks that the source has, unless it has the whole form. They
	// are in order and within the blob.
	Runs []Run
}

// A Run is the blocks from First up to, but not including, End.
type Run struct{ First, End uint32 }

// AllForms returns the holdings of a source that has every form of a version.
func AllForms(c *certs.Certificate) []Holding {
	all := make([]Holding, c.Forms())
	for form := range all {
		all[form] = Holding{Form: certs.Form(form), Whole: true}
	}
	return all
}

// MarkAbsent adds to blocks each data block that the source lacks, and returns blocks. If blocks
// held those that the store has, the result is the set not to request.
func (h Holding) MarkAbsent(blocks *bitset.BitSet, layout certs.Layout) *bitset.BitSet {
	if h.Whole {
		return blocks
	}
	last := uint(layout.Nodes())
	for _, run := range append(h.Runs, Run{layout.Blocks(), layout.Blocks()}) {
		if uint(run.First) > last {
			blocks.SetRange(last, uint(run.First))
		}
		last = max(last, uint(run.End))
	}
	return blocks
}

// A Store is the part of a [filestore.Store] that BeginCheapest needs.
type Store interface {
	Forms(c *certs.Certificate) []certs.Form
	Have(c *certs.Certificate, form certs.Form) *bitset.BitSet
	BeginForm(c *certs.Signed, form certs.Form) (*filestore.Incoming, error)
}

// BeginCheapest has the store begin the form of a version that costs least to fetch
// from a source, and returns the source's holding of that form. It passes over the
// forms in skip, and those for which there is no room. If the store refuses, the
// holding is that of the last form that was tried.
func BeginCheapest(store Store, c *certs.Signed, holdings []Holding, skip ...certs.Form) (in *filestore.Incoming, chosen Holding, _ error) {
	choices, err := usefulForms(store, &c.Certificate, holdings, skip)
	for _, chosen = range choices {
		in, err = store.BeginForm(c, chosen.Form)
		// An encoding needs room beside the file, so the file alone may still fit.
		if !errors.Is(err, filestore.ErrNoRoom) {
			break
		}
	}
	return in, chosen, err
}

// usefulForms returns the holdings that are worth fetching. Those that would complete
// their form come first, and among them the one of which the store lacks least.
func usefulForms(store Store, c *certs.Certificate, holdings []Holding, skip []certs.Form) ([]Holding, error) {
	var completing, partial []Holding
	for _, form := range store.Forms(c) {
		if slices.Contains(skip, form) {
			continue
		}
		i := slices.IndexFunc(holdings, func(h Holding) bool { return h.Form == form })
		if form == certs.Plain && i >= 0 && holdings[i].Whole {
			return append(completing, holdings[i]), nil
		}
		have, layout := store.Have(c, form), certs.NewLayout(c.BlobOf(form).Size)
		lacking := countUnset(have, layout)
		if lacking == 0 && len(completing) == 0 {
			if form == certs.Plain {
				return nil, filestore.ErrHeld // It is only waiting for a commit.
			}
			// The store may need this certificate before it can decode the form.
			return []Holding{{Form: form, Whole: true}}, nil
		}
		if i < 0 {
			continue
		}
		gain := countUnset(holdings[i].MarkAbsent(have, layout), layout)
		if gain == lacking {
			completing = append(completing, holdings[i])
		} else if gain > 0 {
			partial = append(partial, holdings[i])
		}
	}
	if len(completing)+len(partial) == 0 {
		return nil, ErrNothingNew
	}
	return append(completing, partial...), nil
}

// countUnset returns how many data blocks are not in blocks.
func countUnset(blocks *bitset.BitSet, layout certs.Layout) uint32 {
	return layout.Blocks() - layout.Nodes() - uint32(blocks.Count())
}
