package inventory

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/node/monitor"
	"broadside/internal/node/workqueue"
)

// A catalogueResult is the outcome of reading a provider's catalogue.
type catalogueResult struct {
	cert       *certs.Certificate
	generation int // of the subscriptions that it was read under
	// names are those that the device subscribes to and has never held.
	names map[certs.FileID]string
	err   error
}

// ReadCatalogue has the worker read a catalogue, unless it is the one that was read last,
// and then wants the files that it names. If content is nil, it is read from the store.
func (inv *Inventory) ReadCatalogue(c *certs.Certificate, content []byte) {
	if inv.catalogues[c.Provider] == c.InstanceID() {
		return
	}
	inv.catalogues[c.Provider] = c.InstanceID()
	var result catalogueResult
	read := inv.catalogueReader(c, content)
	inv.cfg.Worker.Do(workqueue.Read, func() { result = read() }, func(now time.Duration) { inv.applyCatalogue(now, result) })
}

// catalogueReader returns the slow part of the work, which touches nothing of the Inventory.
func (inv *Inventory) catalogueReader(c *certs.Certificate, content []byte) func() catalogueResult {
	store, subscribe, generation := inv.cfg.Store, inv.subscribe, inv.generation
	return func() catalogueResult {
		result := catalogueResult{cert: c, generation: generation, names: map[certs.FileID]string{}}
		if content == nil {
			layout := certs.NewLayout(c.Size)
			if content, result.err = store.Read(c, nil, layout.Nodes(), layout.Blocks()); result.err != nil {
				return result
			}
		}
		result.err = certs.ParseCatalogue(content, func(name string) {
			if !subscribe.Match(c.Provider, name) {
				return
			}
			if id := certs.NewFileID(c.Provider, name); store.File(id).Held == nil {
				result.names[id] = name
			}
		})
		return result
	}
}

func (inv *Inventory) applyCatalogue(now time.Duration, result catalogueResult) {
	provider := result.cert.Provider
	if inv.catalogues[provider] != result.cert.InstanceID() || inv.generation != result.generation {
		return // A later reading is under way.
	}
	if result.err != nil {
		delete(inv.catalogues, provider)
		// ErrNotHeld only means that the catalogue was replaced or removed before it was read.
		if !errors.Is(result.err, filestore.ErrNotHeld) {
			inv.cfg.Monitor.Warn(monitor.CatalogueUnreadable, provider, "cannot read the catalogue of "+provider+": "+result.err.Error(),
				"New files of that provider are not fetched until a good catalogue arrives.")
		}
		return
	}
	inv.cfg.Monitor.Clear(monitor.CatalogueUnreadable, provider)
	for id, name := range inv.wanted {
		if _, listed := result.names[id]; !listed && name.Provider == provider && name.File != "" {
			inv.removeWanted(id)
		}
	}
	var added []certs.FileID
	for id, file := range result.names {
		if inv.isNeitherWantedNorHeld(id) {
			inv.addWanted(id, Name{provider, file})
			added = append(added, id)
		}
	}
	// A map has no order, and a seeded run must be repeatable.
	slices.SortFunc(added, func(a, b certs.FileID) int { return bytes.Compare(a[:], b[:]) })
	inv.Search(now, added)
}
