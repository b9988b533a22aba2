package node

import (
	"slices"
	"time"

	"broadside/internal/status"
)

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
			if p.Files++; !present {
				p.Unshared++
			}
		}
		// A thief may have signed any date.
		if published := time.Unix(min(max(f.Held.Published, 0), lastJSONTime), 0).UTC(); present && published.After(p.Published) {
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
