package node

import (
	"bytes"
	"slices"
	"time"

	"broadside/certs"
)

// A catalogue is the names in a provider's catalogue that the device subscribes
// to and has never held.
type catalogue struct {
	names map[certs.FileID]string
	err   error
}

// readCatalogue is slow work, and uses nothing of the node that changes.
func (n *Node) readCatalogue(c *certs.Certificate) catalogue {
	layout := certs.NewLayout(c.Size)
	content, err := n.cfg.Store.Read(c, nil, layout.Nodes(), layout.Blocks())
	if err != nil {
		return catalogue{err: err}
	}
	names := map[certs.FileID]string{}
	err = certs.ParseCatalogue(content, func(name string) {
		if !n.library.subscribe.Match(c.Provider, name) {
			return
		}
		if id := certs.NewFileID(c.Provider, name); n.cfg.Store.File(id).Held == nil {
			names[id] = name
		}
	})
	return catalogue{names: names, err: err}
}

func (n *Node) takeCatalogue(now time.Duration, c *certs.Certificate, list catalogue) {
	l := &n.library
	if l.served[c.FileID()] != c {
		return // a newer one is being read
	}
	if list.err != nil {
		n.warn(warnCatalogue, c.Provider, "cannot read the catalogue of "+c.Provider+": "+list.err.Error(),
			"New files of that provider are not fetched until a good catalogue arrives.")
		return
	}
	delete(n.health, concern{warnCatalogue, c.Provider})
	for id, file := range l.wanted {
		if _, listed := list.names[id]; !listed && file.provider == c.Provider {
			delete(l.wanted, id)
			n.shelve(id)
		}
	}
	var added []certs.FileID
	for id, file := range list.names {
		if n.addWanted(id, name{c.Provider, file}) {
			added = append(added, id)
		}
	}
	slices.SortFunc(added, func(a, b certs.FileID) int { return bytes.Compare(a[:], b[:]) }) // so that a run can be replayed
	n.search(now, added)
}
