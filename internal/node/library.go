package node

import (
	"crypto/sha256"
	"maps"
	"math/bits"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/proto/wire"
	"broadside/internal/status"
)

// A library is what the device wants and what it will serve, as derived from
// the store, the trust and the subscriptions.
type library struct {
	subscribe pattern.List
	edition   int // counts the changes to subscribe

	providers []certs.Provider
	revision  uint64
	trustHash [8]byte // zero if there are no providers

	// catalogues has each provider's catalogue that was last read.
	catalogues map[string]certs.InstanceID
	// wanted has the files of which no version has ever been installed.
	wanted map[certs.FileID]name
	// served has the whole versions under their provider's present key.
	served map[certs.FileID]*certs.Certificate
	blobs  map[bulk.Key][]*certs.Certificate
	// unshared has the files in place under any other key.
	unshared map[certs.FileID]struct{}
}

type name struct{ provider, name string }

func (n *Node) openLibrary() {
	l := &n.library
	*l = library{
		subscribe:  n.cfg.Subscribe,
		catalogues: map[string]certs.InstanceID{},
		wanted:     map[certs.FileID]name{},
		served:     map[certs.FileID]*certs.Certificate{},
		blobs:      map[bulk.Key][]*certs.Certificate{},
		unshared:   map[certs.FileID]struct{}{},
	}
	n.refreshProviders(0)
	for _, id := range n.cfg.Store.IDs() {
		if c := n.shelve(id); c != nil && c.IsCatalogue() && l.noteCatalogue(c) {
			n.takeCatalogue(0, n.catalogueReader(c, nil)())
		}
	}
}

// Reconfigure replaces the subscriptions, and works out afresh what the device
// wants under them and under the present trust.
func (n *Node) Reconfigure(now time.Duration, subscribe pattern.List) {
	l := &n.library
	l.subscribe, l.edition = subscribe, l.edition+1
	providers := n.cfg.Trust.Providers()
	for id, file := range l.wanted {
		_, trusted := slices.BinarySearchFunc(providers, file.provider, compareProvider)
		if !trusted || !subscribe.Match(file.provider, file.name) {
			delete(l.wanted, id)
			n.shelve(id)
		}
	}
	n.refresh(now)
	n.refreshProviders(now)
	clear(l.catalogues)
	maps.DeleteFunc(n.health, func(c concern, _ status.Warning) bool {
		return c.code == warnCatalogue && !subscribe.Match(c.provider, "")
	})
	for _, id := range n.cfg.Store.IDs() {
		if c := l.served[id]; c == nil {
			n.shelve(id)
		} else if c.IsCatalogue() && subscribe.Match(c.Provider, "") {
			n.learnNames(c, nil)
		}
	}
	for _, p := range n.peers {
		p.reconsider(subscribe)
	}
	n.beacons.soon(now)
}

func (p *peer) reconsider(subscribe pattern.List) {
	p.providers.hash = [8]byte{} // records that were refused may be trusted now
	p.session.Review()
	for _, f := range slices.Clone(p.fetches) {
		if !subscribe.Match(f.cert.Provider, f.cert.Name) {
			p.node.release(f)
		}
	}
}

// refresh catches up with what has changed in the store and the trust, whether
// by this node's doing or an import's.
func (n *Node) refresh(now time.Duration) {
	before := n.beacon()
	if n.cfg.Trust.Revision() != n.library.revision {
		n.refreshProviders(now)
		n.dropRetired()
		for _, id := range n.cfg.Store.IDs() {
			if f := n.cfg.Store.File(id); n.servable(f) != n.library.served[id] || len(f.Partials) > 0 {
				n.refreshFile(id)
			}
		}
	}
	for _, id := range n.cfg.Changes() {
		n.refreshFile(id)
	}
	if n.beacon() != before {
		n.beacons.soon(now)
	}
}

// dropRetired ends the transfers under keys that have just been revoked or replaced,
// and has the news saved. What has arrived is kept, as a new key may certify it.
func (n *Node) dropRetired() {
	n.chunks.shrink(0)
	for _, p := range n.peers {
		p.answers = wire.Outbox{} // they may hold certificates; the peer asks again
		for _, f := range slices.Clone(p.fetches) {
			if n.cfg.Trust.CheckKey(f.cert) != nil {
				n.release(f)
			}
		}
	}
	if n.cfg.Store.Pending() {
		n.commits.request(batchInterval)
	}
}

func (n *Node) refreshFile(id certs.FileID) {
	old := n.library.served[id]
	c := n.shelve(id)
	if c == old {
		return
	}
	for _, p := range n.peers {
		if f := n.fetches[id]; f == nil || f.giver != p {
			p.session.Tell(id)
		}
	}
	if c != nil && c.IsCatalogue() {
		n.learnNames(c, nil)
	}
}

func (n *Node) refreshProviders(now time.Duration) {
	l := &n.library
	l.revision, l.providers = n.cfg.Trust.Revision(), n.cfg.Trust.Providers()
	l.trustHash = [8]byte{}
	hash := sha256.New()
	var added []certs.FileID
	for _, p := range l.providers {
		hash.Write(p.Marshal())
		l.trustHash = [8]byte(hash.Sum(nil))
		if id := certs.NewFileID(p.Name, ""); l.subscribe.Match(p.Name, "") && n.addWanted(id, name{provider: p.Name}) {
			added = append(added, id)
		}
	}
	n.search(now, added)
}

// addWanted reports whether the file was new to the device.
func (n *Node) addWanted(id certs.FileID, file name) bool {
	if _, known := n.library.wanted[id]; known || n.cfg.Store.File(id).Held != nil {
		return false
	}
	n.library.wanted[id] = file
	n.shelve(id)
	return true
}

// search has every peer asked about files that the device has come to want.
func (n *Node) search(now time.Duration, ids []certs.FileID) {
	if len(ids) == 0 {
		return
	}
	for _, p := range n.peers {
		p.session.Search(ids)
	}
	n.beacons.soon(now)
}

func (n *Node) servable(f filestore.File) *certs.Certificate {
	if f.Whole && n.cfg.Trust.CheckKey(f.Held) == nil {
		return f.Held
	}
	return nil
}

// shelve sets what is advertised and served of a file, and returns the
// certificate of the version that is served, or nil.
func (n *Node) shelve(id certs.FileID) *certs.Certificate {
	l, f := &n.library, n.cfg.Store.File(id)
	c := n.servable(f)
	l.serve(id, c)
	delete(l.unshared, id)
	if c == nil && f.Whole && !f.Held.Withdrawn && !f.Held.IsCatalogue() {
		l.unshared[id] = struct{}{}
	}
	_, wanted := l.wanted[id]
	if f.Held != nil {
		delete(l.wanted, id)
		if wanted && len(l.wanted) == 0 {
			l.wanted = map[certs.FileID]name{} // a map never shrinks
		}
		wanted = c != nil || l.subscribe.Match(f.Held.Provider, f.Held.Name)
	}
	if !wanted {
		n.finder.Delete(id)
		return nil
	}
	record := discovery.Record{File: id}
	if c != nil {
		record.Stamp, record.Priority, record.SizeBits = c.Stamp(), c.Priority, uint8(bits.Len64(f.Least))
	}
	n.finder.Put(record, stateOf(f, c))
	n.finder.PutPartial(n.partOf(f))
	return c
}

// partOf returns the record of the newest version of which some blocks may be
// passed on.
func (n *Node) partOf(f filestore.File) discovery.Record {
	record := discovery.Record{File: f.ID}
	for _, p := range f.Partials {
		if c := p.Certificate; c.Stamp().After(record.Stamp) && n.cfg.Trust.CheckKey(c) == nil {
			record.Stamp, record.Priority, record.SizeBits = c.Stamp(), c.Priority, uint8(bits.Len64(p.Size))
		}
	}
	return record
}

func (l *library) serve(id certs.FileID, c *certs.Certificate) {
	if old := l.served[id]; old != nil {
		key := bulk.KeyOf(old.Blob())
		l.blobs[key] = slices.DeleteFunc(l.blobs[key], func(c *certs.Certificate) bool { return c == old })
		if len(l.blobs[key]) == 0 {
			delete(l.blobs, key)
		}
		delete(l.served, id)
	}
	if c != nil {
		key := bulk.KeyOf(c.Blob())
		l.served[id], l.blobs[key] = c, append(l.blobs[key], c)
	}
}

// stateOf returns the instanceId only for a file whose newest known version is
// whole. Any other state covers the whole version, if there is one, and the
// blocks that have arrived, so devices with different halves differ.
func stateOf(f filestore.File, served *certs.Certificate) discovery.State {
	var whole certs.InstanceID
	if served != nil {
		whole = served.InstanceID()
		if len(f.Partials) == 0 {
			return discovery.State(whole)
		}
	}
	b := slices.Concat([]byte("broadside state 1\x00"), f.ID[:], whole[:])
	for _, p := range f.Partials {
		instance := p.Certificate.InstanceID()
		b = slices.Concat(b, instance[:], []byte{byte(p.Form)}, p.Digest[:])
	}
	sum := sha256.Sum256(b)
	return discovery.State(sum[:])
}

// wants reports whether an offer, if it is true, is worth its certificate.
func (n *Node) wants(o offer) bool {
	f := n.cfg.Store.File(o.File)
	if f.Held == nil {
		_, wanted := n.library.wanted[o.File]
		return wanted
	}
	// A file that is no longer subscribed is still passed on, so its withdrawal is wanted.
	if mayWithdraw := o.SizeBits == 0 && f.Whole && !f.Held.Withdrawn; !mayWithdraw && !n.library.subscribe.Match(f.Held.Provider, f.Held.Name) {
		return false
	}
	held := f.Held.Stamp()
	if n.cfg.Trust.CheckKey(f.Held) != nil {
		return o.Stamp != held // whatever the present key has signed will do
	}
	return o.Stamp.After(held) || o.Stamp == held && !f.Whole
}
