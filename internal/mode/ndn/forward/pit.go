package forward

import (
	"hash/maphash"
	"slices"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// These limit the bytes of pending Interests, in total and from one face.
	maxPITBytes        = 8 << 20
	maxPITBytesPerFace = 512 << 10
	// entryOverhead is added to the size of each packet in the PIT or the content store.
	entryOverhead = 400
	maxLifetime   = time.Minute
	// The nonce of a forwarded Interest is remembered even after its PIT entry has gone, in order
	// to detect slow loops. NFD calls this the Dead Nonce List.
	maxDeadNonces, deadNonceLifetime = 8192, 6 * time.Second
)

type key struct {
	name                     packet.Name
	canBePrefix, mustBeFresh bool
}

func keyOf(i *packet.Interest) key { return key{i.Name, i.CanBePrefix, i.MustBeFresh} }

// An entry holds the pending Interests that the same Data would satisfy.
type entry struct {
	key
	inRecords  []*record // oldest first; never empty while the entry is in the PIT
	outRecords []*record
}

// A record is the last Interest that was received from a face, or sent to it.
type record struct {
	face        *Face
	interest    *packet.Interest
	token       []byte
	at, expires time.Time
	nack        packet.Nack
}

func (r *record) pending(now time.Time) bool { return r.nack == 0 && now.Before(r.expires) }

func find(records []*record, face *Face) *record {
	if i := slices.IndexFunc(records, func(r *record) bool { return r.face == face }); i >= 0 {
		return records[i]
	}
	return nil
}

type pit struct {
	entries  map[key]*entry
	pitBytes int

	seed           maphash.Seed
	deadNonces     map[uint64]time.Time
	deadNonceOrder []uint64 // the keys of deadNonces, oldest first
}

func newPIT() pit {
	return pit{entries: map[key]*entry{}, seed: maphash.MakeSeed(), deadNonces: map[uint64]time.Time{}}
}

func (p *pit) nonceOf(i *packet.Interest) uint64 {
	return maphash.String(p.seed, string(i.Name)) ^ uint64(i.Nonce)
}

func (p *pit) rememberNonce(now time.Time, i *packet.Interest) {
	if len(p.deadNonceOrder) == maxDeadNonces {
		delete(p.deadNonces, p.deadNonceOrder[0])
		p.deadNonceOrder = p.deadNonceOrder[1:]
	}
	p.deadNonces[p.nonceOf(i)] = now
	p.deadNonceOrder = append(p.deadNonceOrder, p.nonceOf(i))
}

// isLoop reports whether the same Interest has already arrived on another face, or was recently
// forwarded.
func (p *pit) isLoop(now time.Time, e *entry, face *Face, i *packet.Interest) bool {
	if e != nil {
		if in := find(e.inRecords, face); in != nil && in.interest.Nonce == i.Nonce {
			return false // this is a retransmission
		} else if slices.ContainsFunc(e.inRecords, func(r *record) bool { return r.interest.Nonce == i.Nonce }) {
			return true
		}
	}
	sent, known := p.deadNonces[p.nonceOf(i)]
	return known && now.Sub(sent) < deadNonceLifetime
}

func (p *pit) addBytes(r *record, sign int) {
	cost := sign * (r.interest.Size() + entryOverhead)
	p.pitBytes += cost
	r.face.pitBytes += cost
}

// add adds an incoming record and returns its entry. It returns nil if the PIT has no room.
func (p *pit) add(r *record) *entry {
	if p.pitBytes >= maxPITBytes || r.face.pitBytes >= maxPITBytesPerFace {
		return nil
	}
	k := keyOf(r.interest)
	e := p.entries[k]
	if e == nil {
		e = &entry{key: k}
	}
	p.drop(e, func(old *record) bool { return old.face == r.face })
	p.entries[k] = e
	e.inRecords = append(e.inRecords, r)
	p.addBytes(r, +1)
	return e
}

// drop removes the matching incoming records. When none is left, it removes the entry too.
func (p *pit) drop(e *entry, shouldRemove func(*record) bool) {
	e.inRecords = slices.DeleteFunc(e.inRecords, func(r *record) bool {
		if !shouldRemove(r) {
			return false
		}
		p.addBytes(r, -1)
		return true
	})
	if len(e.inRecords) == 0 {
		delete(p.entries, e.key)
	}
}

func (p *pit) prune(now time.Time, e *entry) {
	p.drop(e, func(r *record) bool { return !r.pending(now) || r.face.closed })
}

// lookUp removes the expired records of an entry and returns the entry. It returns nil if no face
// is still waiting.
func (p *pit) lookUp(now time.Time, k key) *entry {
	if e := p.entries[k]; e != nil {
		p.prune(now, e)
	}
	return p.entries[k]
}

func (p *pit) satisfiedBy(now time.Time, d *packet.Data) (all []*entry) {
	try := func(name packet.Name, canBePrefix bool) {
		for _, mustBeFresh := range []bool{false, true} {
			e := p.lookUp(now, key{name, canBePrefix, mustBeFresh})
			if e != nil {
				all = append(all, e)
			}
		}
	}
	for prefix := range d.Name.Prefixes {
		try(prefix, true)
	}
	full := d.FullName()
	try(d.Name, false)
	try(full, false)
	try(full, true)
	return all
}
