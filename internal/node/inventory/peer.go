package inventory

import (
	"math/rand/v2"
	"slices"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/rawlink"
)

// With maxPeersForPartials peers or more, a file is not advertised until its transfer stops. The
// other peers are then likely to be in range of the sender too, and would fill the channel with
// rounds.
const maxPeersForPartials = 4

// A Peer is the discovery session with one peer.
type Peer struct {
	*discovery.Session
	downloads    Downloads
	interestedIn certs.FileID // the last file of which the peer asked for a part
}

// Downloads is what this device takes from one peer.
type Downloads interface {
	// Offer is called when the peer claims to have a newer version of a file.
	Offer(offer discovery.Record)
	// IsSenderOf reports whether the file is coming from this peer.
	IsSenderOf(id certs.FileID) bool
}

// Add sets up p for the peer at addr. self is this device's address.
func (inv *Inventory) Add(now time.Duration, p *Peer, self, addr rawlink.Addr, random *rand.Rand, downloads Downloads) {
	*p = Peer{Session: inv.finder.NewSession(now, self, addr, random, downloads.Offer), downloads: downloads}
	inv.peers = append(inv.peers, p)
}

// Remove forgets a peer whose contact has ended.
func (inv *Inventory) Remove(p *Peer) {
	inv.peers = slices.DeleteFunc(inv.peers, func(other *Peer) bool { return other == p })
}

// NoteInterestIn notes that the peer has asked for a file of which this device has only a part.
// It will be told as more of that file arrives.
func (p *Peer) NoteInterestIn(id certs.FileID) { p.interestedIn = id }

// Search has every peer asked about files that this device has come to want.
func (inv *Inventory) Search(now time.Duration, ids []certs.FileID) {
	if len(ids) == 0 {
		return
	}
	for _, p := range inv.peers {
		p.Search(ids)
	}
	inv.listeners.Announce(now)
}

// AdvertisePartial lets the neighbours take what has arrived of a file that is still
// arriving, and reports whether it did. The file's record changes only if isFirst is set,
// because each change costs every neighbour a round.
func (inv *Inventory) AdvertisePartial(id certs.FileID, isFirst bool) bool {
	if len(inv.peers) >= maxPeersForPartials {
		return false
	}
	if isFirst {
		inv.advertise(id)
	}
	for _, p := range inv.peers {
		if p.interestedIn == id && !p.downloads.IsSenderOf(id) {
			p.Search([]certs.FileID{id})
		}
	}
	return true
}
