package group

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const maxNeighbours = 64

// An election chooses the group owner, in place of WiFi Direct's negotiation. Each device decides
// for itself, from the hellos that it has received. An election has no socket or clock.
type election struct {
	self       netip.Addr
	owner      netip.Addr // equal to self, unless this device is a member
	fixed      bool       // the owner is set by the configuration or by WiFi Direct, and is not elected
	multiHop   bool
	maxPeers   int
	neighbours map[netip.Addr]neighbour
}

type neighbour struct {
	hello
	address netip.Addr
	at      time.Time
}

func (n neighbour) isOwner() bool { return n.owner == n.address }

// compareOwners sorts the better owner first. That is the one that hears more devices, because it
// can connect more of them.
func compareOwners(a, b neighbour) int {
	return cmp.Or(cmp.Compare(b.degree, a.degree), a.address.Compare(b.address))
}

// recordHello stores a hello, and reports whether its sender has been added as a new neighbour.
func (e *election) recordHello(now time.Time, from netip.Addr, h hello) bool {
	_, known := e.neighbours[from]
	if !known && len(e.neighbours) == maxNeighbours {
		return false
	}
	e.neighbours[from] = neighbour{h, from, now}
	return !known
}

func (e *election) forget(shouldRemove func(neighbour) bool) {
	maps.DeleteFunc(e.neighbours, func(_ netip.Addr, n neighbour) bool { return shouldRemove(n) })
}

// ownState describes this device as its neighbours see it, given its current peers.
func (e *election) ownState(peers []netip.Addr) neighbour {
	h := hello{owner: e.owner, degree: uint8(min(len(e.neighbours), e.maxPeers)), freeSlots: uint8(e.maxPeers - len(peers)), multiHop: e.multiHop}
	for _, p := range peers {
		if e.isMember(p) {
			h.members++
		}
	}
	return neighbour{hello: h, address: e.self}
}

// isMember reports whether a peer is a member of the group that this device owns. A peer that sends
// no hellos counts as a member.
func (e *election) isMember(peer netip.Addr) bool {
	n, known := e.neighbours[peer]
	return e.owner == e.self && (!known || n.owner == e.self)
}

// decide chooses the owner. It keeps a working group as it is, unless a change would connect more
// devices.
func (e *election) decide(peers []netip.Addr) {
	if e.fixed {
		return
	}
	me := e.ownState(peers)
	all := slices.SortedFunc(maps.Values(e.neighbours), compareOwners)
	if !me.isOwner() {
		owner, known := e.neighbours[e.owner]
		// A stranded device is one that can hear this member, but not this member's owner.
		stranded := slices.ContainsFunc(all, func(n neighbour) bool {
			return n.isOwner() && n.members == 0 && n.address != e.owner && n.degree < me.degree
		})
		if known && owner.isOwner() && (!stranded || me.degree <= owner.degree) {
			return
		}
		e.owner, me.owner = e.self, e.self
	}
	for _, n := range all {
		// An owner without members may join an existing group. A group merges only into a better
		// owner that has room for all of it.
		if n.isOwner() && n.freeSlots > me.members && (me.members == 0 && n.members > 0 && n.degree >= me.degree ||
			compareOwners(n, me) < 0 && (n.members > 0 || me.members == 0 || n.degree > me.degree)) {
			e.owner = n.address
			return
		}
	}
}

// shouldBePeer reports whether a device should be a peer, judging by its last hello.
func (e *election) shouldBePeer(n neighbour) bool {
	return n.address == e.owner || e.owner == e.self && n.owner == e.self || e.multiHop && n.multiHop && n.owner != e.owner
}
