package group

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const maxHeard = 64

// An election stands in for WiFi Direct's negotiation. Each device decides for itself, from
// the hellos that it has heard. It has no socket or clock.
type election struct {
	self     netip.Addr
	owner    netip.Addr // self, unless it is a member
	fixed    bool       // the owner is given
	multiHop bool
	maxPeers int
	heard    map[netip.Addr]neighbour
}

type neighbour struct {
	hello
	address netip.Addr
	at      time.Time
}

func (n neighbour) isOwner() bool { return n.owner == n.address }

// compareOwners puts first the one that hears more, and so can join more together.
func compareOwners(a, b neighbour) int {
	return cmp.Or(cmp.Compare(b.degree, a.degree), a.address.Compare(b.address))
}

// hear reports whether the sender was a stranger.
func (e *election) hear(now time.Time, from netip.Addr, h hello) bool {
	_, known := e.heard[from]
	if !known && len(e.heard) == maxHeard {
		return false
	}
	e.heard[from] = neighbour{h, from, now}
	return !known
}

func (e *election) forget(gone func(neighbour) bool) {
	maps.DeleteFunc(e.heard, func(_ netip.Addr, n neighbour) bool { return gone(n) })
}

// me describes this device, which has these peers.
func (e *election) me(peers []netip.Addr) neighbour {
	h := hello{owner: e.owner, degree: uint8(min(len(e.heard), e.maxPeers)), room: uint8(e.maxPeers - len(peers)), multiHop: e.multiHop}
	for _, p := range peers {
		if e.isMember(p) {
			h.members++
		}
	}
	return neighbour{hello: h, address: e.self}
}

// isMember reports whether a peer is of this device's own group. One that sends no hello is.
func (e *election) isMember(peer netip.Addr) bool {
	n, known := e.heard[peer]
	return e.owner == e.self && (!known || n.owner == e.self)
}

// decide keeps a working group as it is, unless a change would bring more together.
func (e *election) decide(peers []netip.Addr) {
	if e.fixed {
		return
	}
	me, all := e.me(peers), slices.SortedFunc(maps.Values(e.heard), compareOwners)
	if !me.isOwner() {
		owner, known := e.heard[e.owner]
		// A stranded device can hear this member but not its owner.
		stranded := slices.ContainsFunc(all, func(n neighbour) bool {
			return n.isOwner() && n.members == 0 && n.address != e.owner && n.degree < me.degree
		})
		if known && owner.isOwner() && (!stranded || me.degree <= owner.degree) {
			return
		}
		e.owner, me.owner = e.self, e.self
	}
	for _, n := range all {
		// One with nobody joins any group. A group gives way only to a better owner with room for all of it.
		if n.isOwner() && n.room > me.members && (me.members == 0 && n.members > 0 && n.degree >= me.degree ||
			compareOwners(n, me) < 0 && (n.members > 0 || me.members == 0 || n.degree > me.degree)) {
			e.owner = n.address
			return
		}
	}
}

// links reports whether a device should be a peer, by its last hello.
func (e *election) links(n neighbour) bool {
	return n.address == e.owner || e.owner == e.self && n.owner == e.self || e.multiHop && n.multiHop && n.owner != e.owner
}
