package inventory

import (
	"crypto/sha256"
	"time"

	"broadside/certs"
	"broadside/internal/content/pattern"
	"broadside/internal/node/monitor"
	"broadside/internal/proto/timing"
)

// busyPollInterval is how soon an import's commit is noticed while files are being
// transferred. It may bring an urgent file that should overtake them.
const busyPollInterval = 25 * time.Millisecond

// A providerList is a snapshot of the trusted provider records.
type providerList struct {
	records  []certs.Provider // in order of name
	revision uint64           // of the certs.Trust
	hash     [8]byte          // of all the records, or zero if there are none
}

// Providers returns the provider records in order of name. The caller must not change them.
func (inv *Inventory) Providers() []certs.Provider { return inv.providers.records }

// TrustHash returns the hash of Providers that beacons carry.
func (inv *Inventory) TrustHash() [8]byte { return inv.providers.hash }

// Refresh catches up with what has changed in the store and the trusted providers, whether
// this node or an import has changed it. Call it at each tick.
func (inv *Inventory) Refresh(now time.Duration) {
	summary, trustHash := inv.Summary(), inv.TrustHash()
	if inv.cfg.Trust.Revision() != inv.providers.revision {
		inv.refreshKeys(now)
	}
	for _, id := range inv.cfg.Changes() {
		inv.refreshFile(id)
	}
	if inv.Summary() != summary || inv.TrustHash() != trustHash {
		inv.listeners.Announce(now)
	}
}

// SetBusy says whether files are being transferred. While they are, Poll refreshes
// between the ticks too.
func (inv *Inventory) SetBusy(now time.Duration, busy bool) {
	inv.nextPoll = timing.Never
	if busy {
		inv.nextPoll = now + busyPollInterval
	}
}

// PollDeadline returns when Poll has something to do.
func (inv *Inventory) PollDeadline() time.Duration { return inv.nextPoll }

// Poll calls Refresh if that is due.
func (inv *Inventory) Poll(now time.Duration) {
	if now >= inv.nextPoll {
		inv.Refresh(now)
		inv.nextPoll = now + busyPollInterval
	}
}

// refreshKeys follows a change of the provider records, which can affect any file.
func (inv *Inventory) refreshKeys(now time.Duration) {
	inv.refreshProviders(now)
	for _, tell := range inv.listeners.KeysChanged {
		tell()
	}
	for _, id := range inv.cfg.Store.IDs() {
		if f := inv.cfg.Store.File(id); inv.shareable(f) != inv.shared.byFile[id] || len(f.Partials) > 0 {
			inv.refreshFile(id)
		}
	}
}

// refreshProviders takes a new snapshot, and wants the catalogue of each subscribed provider.
func (inv *Inventory) refreshProviders(now time.Duration) {
	inv.providers = providerList{revision: inv.cfg.Trust.Revision(), records: inv.cfg.Trust.Providers()}
	hash := sha256.New()
	var added []certs.FileID
	for _, p := range inv.providers.records {
		hash.Write(p.Marshal())
		catalogue := certs.NewFileID(p.Name, "")
		if inv.subscribe.Match(p.Name, "") && inv.isNeitherWantedNorHeld(catalogue) {
			inv.addWanted(catalogue, Name{Provider: p.Name})
			added = append(added, catalogue)
		}
	}
	if len(inv.providers.records) > 0 {
		inv.providers.hash = [8]byte(hash.Sum(nil))
	}
	inv.Search(now, added)
}

func (inv *Inventory) refreshFile(id certs.FileID) {
	old := inv.shared.byFile[id]
	c := inv.advertise(id)
	if c == old {
		return
	}
	for _, p := range inv.peers {
		if !p.downloads.IsSenderOf(id) {
			p.Tell(id)
		}
	}
	if c != nil && c.IsCatalogue() {
		inv.ReadCatalogue(c, nil)
	}
}

// Reconfigure replaces the subscriptions, and works out afresh what the device wants under
// them and under the CAs that are trusted now.
func (inv *Inventory) Reconfigure(now time.Duration, subscribe pattern.List) {
	inv.subscribe = subscribe
	inv.generation++
	trusted := map[string]bool{}
	for _, p := range inv.cfg.Trust.Providers() {
		trusted[p.Name] = true
	}
	for id, name := range inv.wanted {
		if !trusted[name.Provider] || !subscribe.Match(name.Provider, name.File) {
			inv.removeWanted(id)
		}
	}
	inv.Refresh(now)
	inv.refreshProviders(now)
	clear(inv.catalogues)
	inv.cfg.Monitor.ClearIf(monitor.CatalogueUnreadable, func(provider string) bool { return !subscribe.Match(provider, "") })
	for _, id := range inv.cfg.Store.IDs() {
		if c := inv.shared.byFile[id]; c == nil {
			inv.advertise(id)
		} else if c.IsCatalogue() && subscribe.Match(c.Provider, "") {
			inv.ReadCatalogue(c, nil)
		}
	}
	for _, p := range inv.peers {
		p.Review()
	}
	inv.listeners.Announce(now)
}
