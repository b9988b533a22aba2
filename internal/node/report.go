package node

import (
	"cmp"
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/text"
	"broadside/internal/content/pattern"
	"broadside/internal/node/inventory"
	"broadside/internal/node/monitor"
	"broadside/internal/status"
)

// A Report is a snapshot of a node. Its methods take time in proportion to the number of
// files, and may run while the node goes on.
type Report struct {
	Peers    status.Peers
	Bytes    status.Bytes
	Counters status.Counters
	Health   []status.Warning

	store     *filestore.Store
	trust     *certs.Trust
	subscribe pattern.List
	files     int // about as many as Files lists
	wanted    map[certs.FileID]inventory.Name
	transfers []status.Transfer // without Received
}

// Report returns the node's present state.
func (n *Node) Report(now time.Duration) Report {
	totals := n.download.Totals()
	r := Report{
		Peers:    status.Peers{Peers: []status.Contact{}, Recent: n.contacts.Recent(now)},
		Bytes:    status.Bytes{Received: totals.Received, Sent: n.upload.Sent(), Duplicate: totals.Discarded.Duplicate, Saved: totals.Saved},
		Counters: n.counters(),
		Health:   n.Health(),

		store: n.cfg.Store, trust: n.cfg.Trust,
		subscribe: n.inventory.Subscriptions(), files: int(n.inventory.Summary().Count), wanted: n.inventory.Wanted(),
	}
	for _, p := range n.peers {
		r.Peers.Peers = append(r.Peers.Peers, p.contact(now))
		for c, size := range p.download.Transfers() {
			if !c.IsCatalogue() {
				r.transfers = append(r.transfers, status.Transfer{
					Provider: c.Provider, Name: c.Name, Peer: p.name, Incoming: status.Incoming{Version: c.Version, Size: size},
				})
			}
		}
	}
	return r
}

func (n *Node) counters() status.Counters {
	totals := n.download.Totals()
	c := status.Counters{
		Contacts: n.contacts.Count(), FilesInstalled: totals.Installed,
		FramesSent: n.framesSent, FramesReceived: n.framesReceived, SignaturesChecked: n.cfg.Trust.Signatures(),
		Refused: n.monitor.Refused(), Dropped: n.monitor.Dropped(),
	}
	c.Refused[string(monitor.AlteredBlock)] = totals.Discarded.Altered
	c.Dropped[string(monitor.UnwantedData)] = totals.Discarded.Unwanted
	c.Dropped[string(monitor.NoRoomForData)] = totals.Discarded.Overflow
	return c
}

// Health returns the warnings, in no order.
func (n *Node) Health() []status.Warning {
	warnings := n.monitor.Warnings()
	if cause := n.cfg.Store.Rebuilt(); cause != nil {
		warnings = append(warnings, status.Warning{
			Code:    string(monitor.IndexRebuilt),
			Message: "the index was rebuilt from the journal: " + cause.Error(),
			Hint:    "Complete files and keys were kept. If it happens again, replace the SD card.",
		})
	}
	if count := n.inventory.Unshared(); count > 0 {
		warnings = append(warnings, status.Warning{
			Code:    string(monitor.FilesNotShared),
			Message: "not sharing " + text.Count(count, "file") + " whose key is revoked, replaced or no longer trusted",
			Hint:    "They stay on disk. Check `trust` in the configuration, or publish them again under the provider's current key.",
		})
	}
	return warnings
}

// Add takes in the peers, transfers and counts of another node on the same store.
func (r *Report) Add(other Report) {
	r.transfers = append(r.transfers, other.transfers...)
	r.Peers.Peers = append(r.Peers.Peers, other.Peers.Peers...)
	r.Peers.Recent = append(r.Peers.Recent, other.Peers.Recent...)
	slices.SortStableFunc(r.Peers.Recent, func(a, b status.Contact) int { return cmp.Compare(a.SilentSeconds, b.SilentSeconds) })
	b, c := &r.Bytes, &r.Counters
	b.Received += other.Bytes.Received
	b.Sent += other.Bytes.Sent
	b.Duplicate += other.Bytes.Duplicate
	b.Saved += other.Bytes.Saved
	c.Contacts += other.Counters.Contacts
	c.FilesInstalled += other.Counters.FilesInstalled
	for reason, count := range other.Counters.Refused {
		c.Refused[reason] += count
	}
	for reason, count := range other.Counters.Dropped {
		c.Dropped[reason] += count
	}
}

// Files lists what the device holds and wants, by name, without catalogues.
func (r Report) Files() []status.File {
	files := slices.AppendSeq(make([]status.File, 0, r.files), r.allFiles)
	slices.SortFunc(files, func(a, b status.File) int {
		return cmp.Or(strings.Compare(a.Provider, b.Provider), strings.Compare(a.Name, b.Name))
	})
	return files
}

// allFiles yields what Files lists, in no order.
func (r Report) allFiles(yield func(status.File) bool) {
	listed := map[certs.FileID]bool{}
	for _, id := range r.store.IDs() {
		f := r.describe(r.store.File(id))
		if _, wanted := r.wanted[id]; wanted {
			listed[id] = f.Name != ""
		}
		if f.Name != "" && (f.Subscribed || f.SHA256 != "" || f.Incoming != nil) && !yield(f) {
			return
		}
	}
	for id, file := range r.wanted {
		if file.File != "" && !listed[id] && !yield(status.File{Provider: file.Provider, Name: file.File, State: status.Wanted, Subscribed: true}) {
			return
		}
	}
}

func (r Report) describe(f filestore.File) status.File {
	out := status.File{State: status.Wanted}
	if c := f.Held; c != nil {
		out.Provider, out.Name = c.Provider, c.Name
	}
	if c := f.Held; f.Whole {
		out.State, out.Progress, out.Shared = status.Withdrawn, 1, r.trust.CheckKey(c) == nil
		out.Version, out.Priority, out.Published = c.Version, c.Priority, publishedAt(c)
		if !c.Withdrawn {
			out.State, out.Size, out.SHA256 = status.Complete, c.Size, hex.EncodeToString(c.SHA256[:])
		}
	}
	for _, p := range f.Partials {
		if c := p.Certificate; out.Incoming == nil || c.Version >= out.Incoming.Version {
			out.Provider, out.Name, out.State = c.Provider, c.Name, status.Partial
			out.Incoming = &status.Incoming{Version: c.Version, Size: p.Size, Received: p.Bytes}
			out.Progress = float64(p.Bytes) / float64(p.Size)
		}
	}
	out.Subscribed = r.subscribe.Match(out.Provider, out.Name)
	return out
}

// publishedAt keeps a signed date within the years that have an RFC 3339 form.
func publishedAt(c *certs.Certificate) time.Time {
	const endOf9999 = 253402300799
	return time.Unix(min(max(c.Published, 0), endOf9999), 0).UTC()
}

// Count counts what Files lists.
func (r Report) Count() (counts status.FileCounts) {
	for f := range r.allFiles {
		counts.Add(f)
	}
	return counts
}

// Transfers returns the files that are arriving from peers, first those of
// which most has arrived.
func (r Report) Transfers() []status.Transfer {
	transfers := append([]status.Transfer{}, r.transfers...)
	for i, t := range transfers {
		for _, p := range r.store.File(certs.NewFileID(t.Provider, t.Name)).Partials {
			if p.Certificate.Version == t.Version && p.Size == t.Size {
				transfers[i].Received = p.Bytes
			}
		}
	}
	slices.SortStableFunc(transfers, func(a, b status.Transfer) int { return cmp.Compare(b.Received, a.Received) })
	return transfers[:min(len(transfers), status.MaxTransfers)]
}

// Providers says of each known provider which key signs for it, and how old its data
// is at the time now.
func (r Report) Providers(now time.Time) []status.Provider {
	records := r.trust.Providers()
	all := make([]status.Provider, len(records))
	for i, p := range records {
		all[i] = status.Provider{Name: p.Name, KeySerial: p.KeySerial, Revoked: p.Revoked, Subscribed: r.subscribe.Match(p.Name, "")}
	}
	for _, id := range r.store.IDs() {
		f := r.store.File(id)
		if !f.Whole {
			continue
		}
		i, known := slices.BinarySearchFunc(records, f.Held.Provider, func(p certs.Provider, name string) int { return strings.Compare(p.Name, name) })
		if !known {
			continue
		}
		p, keyIsCurrent := &all[i], r.trust.CheckKey(f.Held) == nil
		if f.Held.IsCatalogue() {
			continue // A catalogue's date says nothing of the files that have not come yet.
		}
		if !f.Held.Withdrawn {
			p.Files++
			if !keyIsCurrent {
				p.Unshared++
			}
		}
		// A date under a revoked or replaced key does not count, because a thief may have signed it.
		if published := publishedAt(f.Held); keyIsCurrent && published.After(p.Published) {
			p.Published = published
		}
	}
	for i, p := range all {
		if !p.Published.IsZero() && !now.Before(p.Published) {
			all[i].AgeSeconds = new(now.Unix() - p.Published.Unix())
		}
	}
	return all
}
