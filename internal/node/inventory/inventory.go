// Package inventory knows what this device holds and wants, and advertises that to each
// peer through discovery. It derives everything from the store, the trusted providers and
// the subscriptions. It moves no content and never writes to the store.
package inventory

import (
	"maps"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/node/workqueue"
	"broadside/internal/proto/timing"
)

// Config is what an Inventory needs.
type Config struct {
	Store *filestore.Store
	Trust *certs.Trust
	// Changes returns the files that have changed in the store since its last call.
	Changes func() []certs.FileID
	Worker  workqueue.Worker
	Monitor *monitor.Monitor
}

// Listeners are told of changes that other parts must act on.
type Listeners struct {
	// Announce is called when the neighbours should soon see a new beacon.
	Announce func(now time.Duration)
	// KeysChanged is called, in order, when a provider's key may have been revoked or replaced.
	KeysChanged []func()
}

// An Inventory is what one node holds and wants.
type Inventory struct {
	cfg       Config
	listeners Listeners
	finder    discovery.Finder
	peers     []*Peer
	nextPoll  time.Duration

	subscribe  pattern.List
	generation int // counts the changes to subscribe
	providers  providerList
	// catalogues has, for each provider, the catalogue that was read last.
	catalogues map[string]certs.InstanceID
	// wanted has the files of which no version has ever been installed.
	wanted map[certs.FileID]Name
	shared sharedFiles
	// unshared has the files that are in place under a key that is no longer valid.
	unshared map[certs.FileID]struct{}
}

// A Name is the full name of a file. File is empty for a provider's catalogue.
type Name struct{ Provider, File string }

// New returns an empty Inventory. Call Load next.
func New(cfg Config) *Inventory {
	return &Inventory{
		cfg: cfg, nextPoll: timing.Never,
		catalogues: map[string]certs.InstanceID{},
		wanted:     map[certs.FileID]Name{},
		shared:     newSharedFiles(),
		unshared:   map[certs.FileID]struct{}{},
	}
}

// Load reads what the store holds and wants. Unlike every other method, it waits for the disk.
func (inv *Inventory) Load(subscribe pattern.List, listeners Listeners) {
	inv.subscribe, inv.listeners = subscribe, listeners
	inv.refreshProviders(0)
	for _, id := range inv.cfg.Store.IDs() {
		c := inv.advertise(id)
		if c != nil && c.IsCatalogue() {
			inv.catalogues[c.Provider] = c.InstanceID()
			inv.applyCatalogue(0, inv.catalogueReader(c, nil)())
		}
	}
}

// Subscriptions returns the subscriptions in force. The list is never changed in place.
func (inv *Inventory) Subscriptions() pattern.List { return inv.subscribe }

// Summary returns the hash and count of all that is advertised.
func (inv *Inventory) Summary() discovery.Summary { return inv.finder.Summary() }

// SetCrowd tells discovery who is in range.
func (inv *Inventory) SetCrowd(now time.Duration, c discovery.Crowd) { inv.finder.SetCrowd(now, c) }

// Crowd returns what SetCrowd was last given.
func (inv *Inventory) Crowd() discovery.Crowd { return inv.finder.Crowd() }

// Shares reports whether a whole version of the file may be shared.
func (inv *Inventory) Shares(id certs.FileID) bool { return inv.shared.byFile[id] != nil }

// SharedBlob returns the certificate of some whole file that has this content and may be
// shared, or nil.
func (inv *Inventory) SharedBlob(key bulk.Key) *certs.Certificate {
	if all := inv.shared.byBlob[key]; len(all) > 0 {
		return all[0]
	}
	return nil
}

// Wanted returns a copy of the files of which no version has ever been installed.
func (inv *Inventory) Wanted() map[certs.FileID]Name { return maps.Clone(inv.wanted) }

// Unshared returns how many files are in place, but are not shared because their key is
// revoked, replaced or no longer trusted.
func (inv *Inventory) Unshared() int { return len(inv.unshared) }

// ShouldFetch reports whether an offer, if it is true, is worth asking for its certificate.
func (inv *Inventory) ShouldFetch(offer discovery.Record) bool {
	f := inv.cfg.Store.File(offer.File)
	if f.Held == nil {
		_, wanted := inv.wanted[offer.File]
		return wanted
	}
	// A file that is no longer subscribed is still shared, so its withdrawal is wanted.
	mayWithdraw := offer.SizeBits == 0 && f.Whole && !f.Held.Withdrawn
	if !mayWithdraw && !inv.subscribe.Match(f.Held.Provider, f.Held.Name) {
		return false
	}
	held := f.Held.Stamp()
	if inv.cfg.Trust.CheckKey(f.Held) != nil {
		return offer.Stamp != held // Whatever the current key has signed will do.
	}
	return offer.Stamp.After(held) || offer.Stamp == held && !f.Whole
}

// sharedFiles are the whole versions under their provider's current key.
type sharedFiles struct {
	byFile map[certs.FileID]*certs.Certificate
	byBlob map[bulk.Key][]*certs.Certificate // Several files may have the same content.
}

func newSharedFiles() sharedFiles {
	return sharedFiles{map[certs.FileID]*certs.Certificate{}, map[bulk.Key][]*certs.Certificate{}}
}

// set replaces the version that is shared of a file. c is nil for none.
func (s sharedFiles) set(id certs.FileID, c *certs.Certificate) {
	if old := s.byFile[id]; old != nil {
		key := bulk.KeyOf(old.Blob())
		s.byBlob[key] = slices.DeleteFunc(s.byBlob[key], func(other *certs.Certificate) bool { return other == old })
		if len(s.byBlob[key]) == 0 {
			delete(s.byBlob, key)
		}
		delete(s.byFile, id)
	}
	if c != nil {
		key := bulk.KeyOf(c.Blob())
		s.byFile[id] = c
		s.byBlob[key] = append(s.byBlob[key], c)
	}
}
