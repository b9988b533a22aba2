package node

import (
	"cmp"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/pattern"
	"broadside/internal/status"
)

// A Report is a snapshot of a node. Its methods, which take time in proportion
// to the number of files, may run while the node goes on.
type Report struct {
	Peers    status.Peers
	Bytes    status.Bytes
	Counters status.Counters
	Health   []status.Warning

	cfg       Config
	subscribe pattern.List
	files     int // about as many as Files lists
	wanted    map[certs.FileID]name
	fetching  []status.Transfer // without Received
}

// Report returns the node's present state.
func (n *Node) Report(now time.Duration) Report {
	r := Report{
		Peers: status.Peers{Peers: []status.Contact{}, Recent: []status.Contact{}},
		Bytes: n.bytes, Counters: n.counters, Health: n.Health(),
		cfg: n.cfg, subscribe: n.library.subscribe, files: int(n.finder.Summary().Count), wanted: maps.Clone(n.library.wanted),
	}
	for _, p := range n.peers {
		r.Peers.Peers = append(r.Peers.Peers, p.contact(now))
		for _, f := range p.fetches {
			if c := f.cert; !c.IsCatalogue() {
				r.fetching = append(r.fetching, status.Transfer{
					Provider: c.Provider, Name: c.Name, Peer: p.String(), Incoming: status.Incoming{Version: c.Version, Size: f.blob.Size},
				})
			}
		}
	}
	for _, past := range slices.Backward(n.recent) {
		past.SilentSeconds = seconds(now - past.heardAt)
		r.Peers.Recent = append(r.Peers.Recent, past.Contact)
	}
	c := &r.Counters
	c.Refused, c.Dropped = maps.Clone(c.Refused), maps.Clone(c.Dropped)
	c.Refused[refusedAltered], r.Bytes.Duplicate = n.discards.Altered, n.discards.Duplicate
	c.Dropped["unwanted_data"], c.Dropped["no_room_for_data"] = n.discards.Unwanted, n.discards.Overflow
	c.SignaturesChecked = n.cfg.Trust.Signatures()
	return r
}

// Add takes in the peers, transfers and counts of another node on the same store.
func (r *Report) Add(other Report) {
	r.Peers.Peers, r.fetching = append(r.Peers.Peers, other.Peers.Peers...), append(r.fetching, other.fetching...)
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
	files := slices.AppendSeq(make([]status.File, 0, r.files), r.each)
	slices.SortFunc(files, func(a, b status.File) int {
		return cmp.Or(strings.Compare(a.Provider, b.Provider), strings.Compare(a.Name, b.Name))
	})
	return files
}

func (r Report) each(yield func(status.File) bool) {
	listed := map[certs.FileID]bool{}
	for _, id := range r.cfg.Store.IDs() {
		f := r.describe(r.cfg.Store.File(id))
		if _, wanted := r.wanted[id]; wanted {
			listed[id] = f.Name != ""
		}
		if f.Name != "" && (f.Subscribed || f.SHA256 != "" || f.Incoming != nil) && !yield(f) {
			return
		}
	}
	for id, file := range r.wanted {
		if file.name != "" && !listed[id] && !yield(status.File{Provider: file.provider, Name: file.name, State: status.Wanted, Subscribed: true}) {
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
		out.State, out.Progress, out.Shared = status.Withdrawn, 1, r.cfg.Trust.CheckKey(c) == nil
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
	for f := range r.each {
		counts.Add(f)
	}
	return counts
}

// Transfers returns the files that are arriving from peers, those with most to
// show first.
func (r Report) Transfers() []status.Transfer {
	transfers := append([]status.Transfer{}, r.fetching...)
	for i, t := range transfers {
		for _, p := range r.cfg.Store.File(certs.NewFileID(t.Provider, t.Name)).Partials {
			if p.Certificate.Version == t.Version && p.Size == t.Size {
				transfers[i].Received = p.Bytes
			}
		}
	}
	slices.SortStableFunc(transfers, func(a, b status.Transfer) int { return cmp.Compare(b.Received, a.Received) })
	return transfers[:min(len(transfers), status.MaxTransfers)]
}

// Providers says of each known provider which key signs for it, and how old its data
// is by the clock that gave now.
func (r Report) Providers(now time.Time) []status.Provider {
	records := r.cfg.Trust.Providers()
	all := make([]status.Provider, len(records))
	for i, p := range records {
		all[i] = status.Provider{Name: p.Name, KeySerial: p.KeySerial, Revoked: p.Revoked, Subscribed: r.subscribe.Match(p.Name, "")}
	}
	for _, id := range r.cfg.Store.IDs() {
		f := r.cfg.Store.File(id)
		if !f.Whole {
			continue
		}
		i, known := slices.BinarySearchFunc(records, f.Held.Provider, compareProvider)
		if !known {
			continue
		}
		p, present := &all[i], r.cfg.Trust.CheckKey(f.Held) == nil
		if f.Held.IsCatalogue() {
			continue // it says nothing of the files that have not come yet
		}
		if !f.Held.Withdrawn {
			p.Files++
			if !present {
				p.Unshared++
			}
		}
		// A thief may have signed any date.
		if published := publishedAt(f.Held); present && published.After(p.Published) {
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
