package group

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/wire"
)

const (
	maxSessions           = 256 // on one port
	maxSessionsPerAddress = 64
	maxQueued             = 64 // the most packets that can wait to be resent in one session
	// sessionTimeout is how long an offer stays valid after the last packet from its asker.
	sessionTimeout = 30 * time.Second
	// askerTimeout is how long a holder keeps sending to a silent asker, which may have left.
	askerTimeout = 5 * time.Second
)

// A session is the holder's state for one offer, and for the transfer that may follow. It keeps no
// file open.
type session struct {
	id       uint32
	asker    wire.MAC
	from     netip.Addr
	url      string // exactly as the asker sent it
	entry    *cache.Entry
	envelope []byte // empty for a plain asker
	count    int    // the number of packets in the document

	// The port's lock guards the fields below.
	channel      netip.Addr
	lastHeard    time.Time
	chosen       bool
	next         int // the next packet to send; the value count means the EOL
	resendQueue  []uint16
	resendBudget int // how many more packets may be resent
}

// handleRequest answers a Request with an offer, if the cache has a suitable copy.
func (n *Node) handleRequest(h received) {
	n.Counters.Add("requests_heard", 1)
	e := n.lookUp(h)
	if e == nil {
		return
	}
	allowed := n.offerLimit.AllowN(time.Now(), frameCost+wire.HeaderSize+16)
	if !allowed {
		n.Counters.Add("dropped_too_many_requests", 1)
		return
	}
	s := &session{id: h.ID, asker: h.Sender, from: h.from, url: h.URL, entry: e, channel: h.channel, lastHeard: time.Now()}
	have := wire.Packet{Type: wire.Have, ID: h.ID, Sender: h.port.mac}
	if h.Seq == wire.WantsEnvelope {
		s.envelope = e.Envelope()
		have.Seq = wire.HasEnvelope
	}
	s.count = wire.Packets(s.size())
	s.resendBudget = 2*s.count + maxQueued
	s, displaced := h.port.addSession(s)
	if displaced {
		n.Counters.Add("sessions_displaced", 1)
	}
	have.Date, have.Count = s.entry.Date, uint64(s.count)
	n.Counters.Add("offers_sent", 1)
	n.write(h.port, h.channel, have.Append(nil))
}

func (s *session) size() int64 { return int64(len(s.envelope)) + s.entry.Size }

func (n *Node) lookUp(h received) *cache.Entry {
	u, err := url.Parse(h.URL)
	if err != nil || u.User != nil {
		return nil
	}
	return n.Cache.Best(cache.Key(u), func(e *cache.Entry) bool {
		// Without an envelope, the asker cannot be told that a body is an error page or is
		// compressed.
		understood := h.Seq == wire.WantsEnvelope || e.Status == http.StatusOK && e.Coding() == ""
		return understood && (h.Date == wire.AnyDate || e.Date >= h.Date)
	})
}

func (p *port) find(h received) int {
	return slices.IndexFunc(p.sessions, func(s *session) bool { return s.id == h.ID && s.asker == h.Sender && s.from == h.from })
}

// addSession adds a session, and returns the one to use. For a repeated request that is the
// existing session, because the asker may already have accepted its offer. If there are too many
// sessions, the one that has been silent longest is displaced.
func (p *port) addSession(fresh *session) (_ *session, displaced bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sessions = slices.DeleteFunc(p.sessions, func(s *session) bool { return time.Since(s.lastHeard) > sessionTimeout })
	if i := p.find(received{Packet: wire.Packet{ID: fresh.id, Sender: fresh.asker}, from: fresh.from}); i >= 0 {
		if s := p.sessions[i]; s.isRepeatedBy(fresh) {
			s.lastHeard = fresh.lastHeard
			return s, false
		}
		p.sessions = slices.Delete(p.sessions, i, i+1)
	}
	candidates := slices.DeleteFunc(slices.Clone(p.sessions), func(s *session) bool { return s.from != fresh.from })
	displaced = len(candidates) >= maxSessionsPerAddress
	if !displaced {
		candidates, displaced = p.sessions, len(p.sessions) >= maxSessions
	}
	if displaced {
		oldest := slices.MinFunc(candidates, func(a, b *session) int { return a.lastHeard.Compare(b.lastHeard) })
		p.sessions = slices.DeleteFunc(p.sessions, func(s *session) bool { return s == oldest })
	}
	p.sessions = append(p.sessions, fresh)
	return fresh, displaced
}

// isRepeatedBy reports whether a request repeats this session's request. Otherwise it is a new
// request that reuses the ID.
func (s *session) isRepeatedBy(fresh *session) bool {
	finished := s.next > s.count && time.Since(s.lastHeard) > time.Second
	return !finished && s.url == fresh.url && s.entry.Body == fresh.entry.Body && (s.envelope == nil) == (fresh.envelope == nil)
}

// schedule queues the packets that a Specific or a PacketRequest asks for.
func (n *Node) schedule(h received) {
	p := h.port
	if h.Holder != p.mac {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	i := p.find(h)
	if i < 0 || time.Since(p.sessions[i].lastHeard) > sessionTimeout || h.Type == wire.PacketRequest && h.URL != p.sessions[i].url {
		n.Counters.Add("dropped_no_session", 1)
		return
	}
	s := p.sessions[i]
	s.lastHeard = time.Now()
	s.channel = h.channel
	defer p.work.Notify()
	if h.Type == wire.Specific {
		h.Seq = 0
		if !s.chosen {
			s.chosen = true
			n.Counters.Add("documents_sent", 1)
		}
	}
	switch notSentYet := s.chosen && int(h.Seq) >= s.next && int(h.Seq) < s.count; {
	case notSentYet || slices.Contains(s.resendQueue, h.Seq):
	case s.resendBudget == 0 || len(s.resendQueue) == maxQueued:
		n.Counters.Add("dropped_too_many_resends", 1)
	default:
		s.resendBudget--
		s.resendQueue = append(s.resendQueue, h.Seq)
		n.Counters.Add("packets_resent", 1)
	}
}

// finish ends the session of an asker that has reported that it has the document.
func (p *port) finish(h received) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := p.find(h); i >= 0 {
		p.sessions = slices.Delete(p.sessions, i, i+1)
	}
}

func (p *port) endSession(s *session) {
	p.finish(received{Packet: wire.Packet{ID: s.id, Sender: s.asker}, from: s.from})
}

// next returns the next packet to send, without its data. The sessions take turns. The session that
// it returns is nil if there is nothing to send.
func (p *port) next() (*session, wire.Packet, netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.sessions, func(s *session) bool {
		return len(s.resendQueue) > 0 || s.chosen && s.next <= s.count && time.Since(s.lastHeard) < askerTimeout
	})
	if i < 0 {
		return nil, wire.Packet{}, netip.Addr{}
	}
	s := p.sessions[i]
	p.sessions = append(slices.Delete(p.sessions, i, i+1), s)
	packet := wire.Packet{Type: wire.Send, ID: s.id}
	seq := s.next
	if len(s.resendQueue) > 0 {
		packet.Type = wire.PacketResponse
		seq = int(s.resendQueue[0])
		s.resendQueue = s.resendQueue[1:]
	} else {
		s.next++
	}
	packet.Seq = uint16(seq)
	if seq >= s.count {
		packet.Type, packet.Count = wire.EOL, uint64(s.count)
	}
	return s, packet, s.channel
}

// readData fills in a packet's data. It fails if the entry has been removed from the cache.
func (n *Node) readData(s *session, packet *wire.Packet) error {
	if packet.Type == wire.EOL {
		return nil
	}
	at := int64(packet.Seq) * wire.Chunk
	envelopeSize := int64(len(s.envelope))
	packet.Data = make([]byte, min(wire.Chunk, s.size()-at))
	n.Counters.Add("bytes_sent", uint64(len(packet.Data)))
	rest := packet.Data[copy(packet.Data, s.envelope[min(at, envelopeSize):]):]
	if len(rest) == 0 {
		return nil
	}
	body, err := n.Cache.Open(s.entry)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = body.ReadAt(rest, max(0, at-envelopeSize))
	return err
}
