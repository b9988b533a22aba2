package inventory

import (
	"crypto/sha256"
	"math/bits"
	"slices"

	"broadside/certs"
	"broadside/discovery"
	"broadside/filestore"
)

// isNeitherWantedNorHeld reports whether a file is neither wanted yet nor has ever been installed.
func (inv *Inventory) isNeitherWantedNorHeld(id certs.FileID) bool {
	_, wanted := inv.wanted[id]
	return !wanted && inv.cfg.Store.File(id).Held == nil
}

func (inv *Inventory) addWanted(id certs.FileID, name Name) {
	inv.wanted[id] = name
	inv.advertise(id)
}

func (inv *Inventory) removeWanted(id certs.FileID) {
	delete(inv.wanted, id)
	inv.advertise(id)
}

// shareable returns the certificate of a file's version that may be shared, or nil.
func (inv *Inventory) shareable(f filestore.File) *certs.Certificate {
	if f.Whole && inv.cfg.Trust.CheckKey(f.Held) == nil {
		return f.Held
	}
	return nil
}

// advertise brings what is advertised and shared of a file in line with the store. It
// returns the certificate of the version that is shared, or nil.
func (inv *Inventory) advertise(id certs.FileID) *certs.Certificate {
	f := inv.cfg.Store.File(id)
	c := inv.shareable(f)
	inv.shared.set(id, c)
	if c == nil && f.Whole && !f.Held.Withdrawn && !f.Held.IsCatalogue() {
		inv.unshared[id] = struct{}{}
	} else {
		delete(inv.unshared, id)
	}

	_, advertised := inv.wanted[id]
	if f.Held != nil {
		delete(inv.wanted, id)
		if advertised && len(inv.wanted) == 0 {
			inv.wanted = map[certs.FileID]Name{} // A map never gives its memory back.
		}
		advertised = c != nil || inv.subscribe.Match(f.Held.Provider, f.Held.Name)
	}
	if !advertised {
		inv.finder.Delete(id)
		return nil
	}
	record := discovery.Record{File: id}
	if c != nil {
		record = recordOf(id, c, f.Least)
	}
	inv.finder.Put(record, stateOf(f, c))
	inv.finder.PutPartial(inv.newestPartial(f))
	return c
}

func recordOf(id certs.FileID, c *certs.Certificate, size uint64) discovery.Record {
	return discovery.Record{File: id, Stamp: c.Stamp(), Priority: c.Priority, SizeBits: uint8(bits.Len64(size))}
}

// newestPartial returns the record of the newest version of which some blocks may be
// shared. Its stamp is zero if there is none.
func (inv *Inventory) newestPartial(f filestore.File) discovery.Record {
	record := discovery.Record{File: f.ID}
	for _, p := range f.Partials {
		if c := p.Certificate; c.Stamp().After(record.Stamp) && inv.cfg.Trust.CheckKey(c) == nil {
			record = recordOf(f.ID, c, p.Size)
		}
	}
	return record
}

// stateOf returns what discovery compares of a file. If the newest known version is whole,
// that is its instance id. Otherwise it is a hash of the whole version, if there is one, and
// of the blocks that have arrived, so that devices with different halves differ.
func stateOf(f filestore.File, shared *certs.Certificate) discovery.State {
	var whole certs.InstanceID
	if shared != nil {
		whole = shared.InstanceID()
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
