package node

import (
	"slices"
	"time"

	"broadside/internal/node/admission"
	"broadside/internal/node/beacon"
	"broadside/internal/node/certsync"
	"broadside/internal/node/download"
	"broadside/internal/node/inventory"
	"broadside/internal/node/monitor"
	"broadside/internal/node/upload"
	"broadside/internal/status"
	"broadside/rawlink"
)

// A peer is a neighbour for the length of one contact. It holds the state that each part
// keeps for that neighbour.
type peer struct {
	name string // what people are to see
	link radioLink

	admission admission.Peer
	beacon    beacon.Peer
	inventory inventory.Peer
	certsync  certsync.Peer
	download  download.Peer
	upload    upload.Peer
}

// A radioLink is what the node's owner can tell of the link to one peer.
type radioLink struct {
	addr      rawlink.Addr
	beacon    *beacon.Peer
	sendRate  func(rawlink.Addr) float64
	congested func(rawlink.Addr) bool
	signal    int // the strongest so far, in dBm, or 0 if it is not known
}

func (l *radioLink) MaxFrame() int   { return l.beacon.MaxFrame() }
func (l *radioLink) Congested() bool { return l.congested != nil && l.congested(l.addr) }

func (l *radioLink) Rate() float64 {
	if l.sendRate == nil {
		return 0
	}
	return l.sendRate(l.addr)
}

func (l *radioLink) noteSignal(dBm int) {
	if dBm != 0 && (l.signal == 0 || dBm > l.signal) {
		l.signal = dBm
	}
}

// addPeer begins a contact, and connects the parts' states for it with each other.
func (n *Node) addPeer(now time.Duration, addr rawlink.Addr) *peer {
	p := &peer{name: n.monitor.NameOf(addr)}
	p.link = radioLink{addr: addr, beacon: &p.beacon, sendRate: n.cfg.SendRate, congested: n.cfg.Congested}
	n.admission.Add(now, &p.admission, addr, admission.Deps{
		Uploads: &p.upload, Downloads: &p.download, Dormant: p.beacon.Dormant, Backlog: p.backlog,
	})
	n.beacons.Add(&p.beacon, beacon.Deps{Session: &p.inventory, HasRequests: p.hasRequests})
	n.inventory.Add(now, &p.inventory, n.cfg.Addr, addr, n.cfg.Random, &p.download)
	n.download.Add(&p.download, download.Deps{Admission: &p.admission, Certificates: &p.certsync})
	n.upload.Add(&p.upload, upload.Deps{Admission: &p.admission, Radio: &p.link})
	n.certsync.Add(&p.certsync, certsync.Deps{Admission: &p.admission, Downloads: &p.download, NoteInterestIn: p.inventory.NoteInterestIn})
	n.peers = append(n.peers, p)
	n.byAddr[addr] = p
	n.beacons.CountCrowd(now)
	n.contacts.Began(p.contact(now))
	return p
}

// removePeer ends a contact.
func (n *Node) removePeer(now time.Duration, p *peer) {
	n.download.Remove(&p.download)
	n.upload.Remove(&p.upload)
	n.certsync.Remove(&p.certsync)
	n.inventory.Remove(&p.inventory)
	n.beacons.Remove(&p.beacon)
	n.admission.Remove(&p.admission)
	n.peers = slices.DeleteFunc(n.peers, func(other *peer) bool { return other == p })
	delete(n.byAddr, p.link.addr)
	n.beacons.CountCrowd(now)
	n.contacts.Ended(now, p.admission.HeardAt(), p.contact(now))
}

// evict carries out a decision of admission control.
func (n *Node) evict(now time.Duration, e admission.Eviction) {
	for _, addr := range e.Peers {
		n.removePeer(now, n.byAddr[addr])
	}
	if e.FloodBegan {
		n.beacons.Reschedule(now)
	}
}

// reviewPeers ends the contacts of the peers that have gone, and notes the others' signal.
func (n *Node) reviewPeers(now time.Duration) {
	for i := len(n.peers) - 1; i >= 0; i-- {
		p := n.peers[i]
		result := p.beacon.NoteSilence(now - p.admission.HeardAt())
		if result == beacon.Gone {
			n.removePeer(now, p)
			continue
		}
		if result == beacon.BecameDormant && p.busy(now) {
			// Its files are left to others, and found again by a round if it comes back.
			p.download.Abandon()
			p.inventory.Review()
		}
		if n.cfg.Signal != nil {
			p.link.noteSignal(n.cfg.Signal(p.link.addr))
		}
	}
}

// busy reports whether files are being transferred with any peer, or are about to be.
func (n *Node) busy(now time.Duration) bool {
	return slices.ContainsFunc(n.peers, func(p *peer) bool { return p.busy(now) })
}

func (p *peer) busy(now time.Duration) bool { return p.download.Busy() || p.upload.HasOrder(now) }

func (p *peer) backlog() int { return p.certsync.Backlog() + p.inventory.Backlog() }

func (p *peer) hasRequests() bool { return !p.certsync.ProvidersKnown() || p.download.HasOffers() }

func (p *peer) contact(now time.Duration) status.Contact {
	received, files := p.download.Received()
	sent, _ := p.upload.Sent()
	return status.Contact{
		Address:         p.name,
		DurationSeconds: monitor.Seconds(p.admission.HeardAt() - p.admission.MetAt()),
		SilentSeconds:   monitor.Seconds(now - p.admission.HeardAt()),
		FrameSize:       p.beacon.MaxFrame(),
		BytesReceived:   received,
		BytesSent:       sent,
		FilesReceived:   files,
		SignalDBm:       p.link.signal,
	}
}

// A Neighbour is what the manager of the radio may know of a peer.
type Neighbour struct {
	Addr        rawlink.Addr
	Age, Silent time.Duration // since it was first heard, and last heard
	// Greeted is set if this device has sent it a hello. Answered is set if it has sent this
	// device a unicast frame, and so can hear it.
	Greeted, Answered bool
	Busy              bool   // Files are being transferred, or are about to be.
	Bytes             uint64 // of content, in both directions
}

// Neighbours returns the peers in range.
func (n *Node) Neighbours(now time.Duration) (all []Neighbour) {
	for _, p := range n.peers {
		received, _ := p.download.Received()
		sent, _ := p.upload.Sent()
		all = append(all, Neighbour{
			Addr: p.link.addr, Age: now - p.admission.MetAt(), Silent: now - p.admission.HeardAt(),
			Greeted: p.beacon.Greeted(), Answered: p.beacon.HearsUs(), Busy: p.busy(now), Bytes: received + sent,
		})
	}
	return all
}
