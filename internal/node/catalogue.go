package node

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
)

// maxPreview is the largest catalogue that is read straight off the air.
const maxPreview = 1 << 20

// A catalogue is the names in a provider's catalogue that the device subscribes
// to and has never held.
type catalogue struct {
	cert    *certs.Certificate
	edition int // of the subscriptions
	names   map[certs.FileID]string
	err     error
}

// previewBuffer returns room for a copy of a catalogue that is about to arrive
// from the start, and nil for anything else. New files then need not wait for
// the catalogue's commit, which on an SD card can outlast the rest of discovery.
func previewBuffer(c *certs.Certificate, missing int) []byte {
	if !c.IsCatalogue() || c.Size > maxPreview || uint64(missing)*certs.BlockSize < c.Size {
		return nil
	}
	return make([]byte, c.Size)
}

// learnNames has a catalogue read, from content or if that is nil from the store.
func (n *Node) learnNames(c *certs.Certificate, content []byte) {
	if !n.library.noteCatalogue(c) {
		return
	}
	var list catalogue
	read := n.catalogueReader(c, content)
	n.cfg.Worker.Do(laneRead, func() { list = read() }, func(now time.Duration) { n.takeCatalogue(now, list) })
}

// noteCatalogue reports whether c is other than the provider's last.
func (l *library) noteCatalogue(c *certs.Certificate) bool {
	last := l.catalogues[c.Provider]
	l.catalogues[c.Provider] = c.InstanceID()
	return last != c.InstanceID()
}

// catalogueReader returns slow work, which uses nothing of the node that changes.
func (n *Node) catalogueReader(c *certs.Certificate, content []byte) func() catalogue {
	store, subscribe, edition := n.cfg.Store, n.library.subscribe, n.library.edition
	return func() catalogue {
		list := readCatalogue(store, subscribe, c, content)
		list.edition = edition
		return list
	}
}

func readCatalogue(store *filestore.Store, subscribe pattern.List, c *certs.Certificate, content []byte) catalogue {
	list := catalogue{cert: c, names: map[certs.FileID]string{}}
	if layout := certs.NewLayout(c.Size); content == nil {
		content, list.err = store.Read(c, nil, layout.Nodes(), layout.Blocks())
		if list.err != nil {
			return list
		}
	}
	list.err = certs.ParseCatalogue(content, func(name string) {
		if !subscribe.Match(c.Provider, name) {
			return
		}
		if id := certs.NewFileID(c.Provider, name); store.File(id).Held == nil {
			list.names[id] = name
		}
	})
	return list
}

func (n *Node) takeCatalogue(now time.Duration, list catalogue) {
	l, provider := &n.library, list.cert.Provider
	if l.catalogues[provider] != list.cert.InstanceID() || l.edition != list.edition {
		return // another is being read
	}
	if list.err != nil {
		delete(l.catalogues, provider)
		if errors.Is(list.err, filestore.ErrNotHeld) {
			return // replaced or removed meanwhile
		}
		n.warn(warnCatalogue, provider, "cannot read the catalogue of "+provider+": "+list.err.Error(),
			"New files of that provider are not fetched until a good catalogue arrives.")
		return
	}
	delete(n.health, concern{warnCatalogue, provider})
	for id, file := range l.wanted {
		if _, listed := list.names[id]; !listed && file.provider == provider && file.name != "" {
			delete(l.wanted, id)
			n.shelve(id)
		}
	}
	var added []certs.FileID
	for id, file := range list.names {
		if n.addWanted(id, name{provider, file}) {
			added = append(added, id)
		}
	}
	slices.SortFunc(added, func(a, b certs.FileID) int { return bytes.Compare(a[:], b[:]) }) // so that a run can be replayed
	n.search(now, added)
}
