package forward

import (
	"hash/maphash"
	"slices"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// The bytes that Interests may take, in all and from one face, each with its overhead.
	maxLoad, maxFaceLoad = 8 << 20, 512 << 10
	overhead             = 400
	maxLifetime          = time.Minute
	// A nonce that was sent is remembered after its entry, to catch a slow loop.
	maxDead, deadLife = 8192, 6 * time.Second
)

type key struct {
	name                     packet.Name
	canBePrefix, mustBeFresh bool
}

func keyOf(i *packet.Interest) key { return key{i.Name, i.CanBePrefix, i.MustBeFresh} }

// An entry is the Interests that one Data would satisfy.
type entry struct {
	key
	ins  []*record // the latest last; never empty while the PIT has the entry
	outs []*record
}

// A record is the last Interest from or to a face.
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
	entries map[key]*entry
	load    int

	seed  maphash.Seed
	dead  map[uint64]time.Time
	grave []uint64 // the keys of dead, oldest first
}

func newPIT() pit {
	return pit{entries: map[key]*entry{}, seed: maphash.MakeSeed(), dead: map[uint64]time.Time{}}
}

func (p *pit) nonceOf(i *packet.Interest) uint64 {
	return maphash.String(p.seed, string(i.Name)) ^ uint64(i.Nonce)
}

func (p *pit) bury(now time.Time, i *packet.Interest) {
	if len(p.grave) == maxDead {
		delete(p.dead, p.grave[0])
		p.grave = p.grave[1:]
	}
	p.dead[p.nonceOf(i)], p.grave = now, append(p.grave, p.nonceOf(i))
}

// loops reports whether this very Interest has been here by another way, or been sent on.
func (p *pit) loops(now time.Time, e *entry, face *Face, i *packet.Interest) bool {
	if e != nil {
		if in := find(e.ins, face); in != nil && in.interest.Nonce == i.Nonce {
			return false // it is only sent again
		} else if slices.ContainsFunc(e.ins, func(r *record) bool { return r.interest.Nonce == i.Nonce }) {
			return true
		}
	}
	sent, known := p.dead[p.nonceOf(i)]
	return known && now.Sub(sent) < deadLife
}

func (p *pit) charge(r *record, sign int) {
	cost := sign * (r.interest.Size() + overhead)
	p.load, r.face.load = p.load+cost, r.face.load+cost
}

// add returns nil if there is no room.
func (p *pit) add(r *record) *entry {
	if p.load >= maxLoad || r.face.load >= maxFaceLoad {
		return nil
	}
	k := keyOf(r.interest)
	e := p.entries[k]
	if e == nil {
		e = &entry{key: k}
	}
	p.drop(e, func(old *record) bool { return old.face == r.face })
	p.entries[k], e.ins = e, append(e.ins, r)
	p.charge(r, +1)
	return e
}

// drop takes downstream records away, and with the last the entry.
func (p *pit) drop(e *entry, gone func(*record) bool) {
	e.ins = slices.DeleteFunc(e.ins, func(r *record) bool {
		if !gone(r) {
			return false
		}
		p.charge(r, -1)
		return true
	})
	if len(e.ins) == 0 {
		delete(p.entries, e.key)
	}
}

func (p *pit) prune(now time.Time, e *entry) {
	p.drop(e, func(r *record) bool { return !r.pending(now) || r.face.closed })
}

// lookUp returns nil unless somebody still waits.
func (p *pit) lookUp(now time.Time, k key) *entry {
	if e := p.entries[k]; e != nil {
		p.prune(now, e)
	}
	return p.entries[k]
}

func (p *pit) satisfiedBy(now time.Time, d *packet.Data) (all []*entry) {
	try := func(name packet.Name, canBePrefix bool) {
		for _, mustBeFresh := range []bool{false, true} {
			if e := p.lookUp(now, key{name, canBePrefix, mustBeFresh}); e != nil {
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
