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
	maxSessions, maxSessionsEach = 256, 64 // on a port, and for one address
	maxQueued                    = 64      // packets to send again, in a session
	// sessionLife is for how long an offer stands after the last packet from its asker.
	sessionLife = 30 * time.Second
	// silence is for how long a document goes on being sent to an asker that may have left.
	silence = 5 * time.Second
)

// A session is an offer, and the transfer that may follow. It holds no open file.
type session struct {
	id       uint32
	asker    wire.MAC
	from     netip.Addr
	url      string // as the asker wrote it
	entry    *cache.Entry
	envelope []byte // empty for a plain asker
	count    int    // of packets

	// The port's lock guards the rest.
	channel netip.Addr
	heard   time.Time
	chosen  bool
	next    int // to send; count stands for the EOL
	again   []uint16
	budget  int // packets that may still be sent again
}

// offer answers a Request, if the cache can.
func (n *Node) offer(h heard) {
	n.Counters.Add("requests_heard", 1)
	e := n.lookUp(h)
	if e == nil {
		return
	}
	if !n.offerPace.AllowN(time.Now(), frameCost+wire.HeaderSize+16) {
		n.Counters.Add("dropped_too_many_requests", 1)
		return
	}
	s := &session{id: h.ID, asker: h.Sender, from: h.from, url: h.URL, entry: e, channel: h.channel, heard: time.Now()}
	have := wire.Packet{Type: wire.Have, ID: h.ID, Sender: h.port.mac}
	if h.Seq == wire.WantsEnvelope {
		s.envelope, have.Seq = e.Envelope(), wire.HasEnvelope
	}
	s.count = wire.Packets(s.size())
	s.budget = 2*s.count + maxQueued
	s, displaced := h.port.admit(s)
	if displaced {
		n.Counters.Add("sessions_displaced", 1)
	}
	have.Date, have.Count = s.entry.Date, uint64(s.count)
	n.Counters.Add("offers_sent", 1)
	n.write(h.port, h.channel, have.Append(nil))
}

func (s *session) size() int64 { return int64(len(s.envelope)) + s.entry.Size }

func (n *Node) lookUp(h heard) *cache.Entry {
	u, err := url.Parse(h.URL)
	if err != nil || u.User != nil {
		return nil
	}
	return n.Cache.Best(cache.Key(u), func(e *cache.Entry) bool {
		// A bare body can say neither that it is an error nor that it is compressed.
		understood := h.Seq == wire.WantsEnvelope || e.Status == http.StatusOK && e.Coding() == ""
		return understood && (h.Date == wire.AnyDate || e.Date >= h.Date)
	})
}

func (p *port) find(h heard) int {
	return slices.IndexFunc(p.sessions, func(s *session) bool { return s.id == h.ID && s.asker == h.Sender && s.from == h.from })
}

// admit returns the session that stands. For a repeated request that is the earlier
// one, as the asker may have acted on its offer.
func (p *port) admit(fresh *session) (_ *session, displaced bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sessions = slices.DeleteFunc(p.sessions, func(s *session) bool { return time.Since(s.heard) > sessionLife })
	if i := p.find(heard{Packet: wire.Packet{ID: fresh.id, Sender: fresh.asker}, from: fresh.from}); i >= 0 {
		if s := p.sessions[i]; s.repeatedBy(fresh) {
			s.heard = fresh.heard
			return s, false
		}
		p.sessions = slices.Delete(p.sessions, i, i+1)
	}
	rivals := slices.DeleteFunc(slices.Clone(p.sessions), func(s *session) bool { return s.from != fresh.from })
	displaced = len(rivals) >= maxSessionsEach
	if !displaced {
		rivals, displaced = p.sessions, len(p.sessions) >= maxSessions
	}
	if displaced {
		oldest := slices.MinFunc(rivals, func(a, b *session) int { return a.heard.Compare(b.heard) })
		p.sessions = slices.DeleteFunc(p.sessions, func(s *session) bool { return s == oldest })
	}
	p.sessions = append(p.sessions, fresh)
	return fresh, displaced
}

// repeatedBy tells a request that has come again from one that uses the ID anew.
func (s *session) repeatedBy(fresh *session) bool {
	over := s.next > s.count && time.Since(s.heard) > time.Second
	return !over && s.url == fresh.url && s.entry.Body == fresh.entry.Body && (s.envelope == nil) == (fresh.envelope == nil)
}

// schedule acts on a Specific or PacketRequest.
func (n *Node) schedule(h heard) {
	p := h.port
	if h.Holder != p.mac {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	i := p.find(h)
	if i < 0 || time.Since(p.sessions[i].heard) > sessionLife || h.Type == wire.PacketRequest && h.URL != p.sessions[i].url {
		n.Counters.Add("dropped_no_session", 1)
		return
	}
	s := p.sessions[i]
	s.heard, s.channel = time.Now(), h.channel
	defer p.work.Notify()
	if h.Type == wire.Specific {
		h.Seq = 0
		if !s.chosen {
			s.chosen = true
			n.Counters.Add("documents_sent", 1)
		}
	}
	switch coming := s.chosen && int(h.Seq) >= s.next && int(h.Seq) < s.count; {
	case coming || slices.Contains(s.again, h.Seq):
	case s.budget == 0 || len(s.again) == maxQueued:
		n.Counters.Add("dropped_too_many_resends", 1)
	default:
		s.budget--
		s.again = append(s.again, h.Seq)
		n.Counters.Add("packets_resent", 1)
	}
}

// finish ends the session of an asker that says that it has the document.
func (p *port) finish(h heard) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := p.find(h); i >= 0 {
		p.sessions = slices.Delete(p.sessions, i, i+1)
	}
}

func (p *port) end(s *session) {
	p.finish(heard{Packet: wire.Packet{ID: s.id, Sender: s.asker}, from: s.from})
}

// next returns the packet whose turn it is, without its data. The session is nil if none is owed.
func (p *port) next() (*session, wire.Packet, netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.sessions, func(s *session) bool {
		return len(s.again) > 0 || s.chosen && s.next <= s.count && time.Since(s.heard) < silence
	})
	if i < 0 {
		return nil, wire.Packet{}, netip.Addr{}
	}
	s := p.sessions[i]
	p.sessions = append(slices.Delete(p.sessions, i, i+1), s)
	packet, seq := wire.Packet{Type: wire.Send, ID: s.id}, s.next
	if len(s.again) > 0 {
		packet.Type, seq, s.again = wire.PacketResponse, int(s.again[0]), s.again[1:]
	} else {
		s.next++
	}
	packet.Seq = uint16(seq)
	if seq >= s.count {
		packet.Type, packet.Count = wire.EOL, uint64(s.count)
	}
	return s, packet, s.channel
}

// fill reads a packet's data. It fails if the entry has left the cache.
func (n *Node) fill(s *session, packet *wire.Packet) error {
	if packet.Type == wire.EOL {
		return nil
	}
	at, front := int64(packet.Seq)*wire.Chunk, int64(len(s.envelope))
	packet.Data = make([]byte, min(wire.Chunk, s.size()-at))
	n.Counters.Add("bytes_sent", uint64(len(packet.Data)))
	rest := packet.Data[copy(packet.Data, s.envelope[min(at, front):]):]
	if len(rest) == 0 {
		return nil
	}
	body, err := n.Cache.Open(s.entry)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = body.ReadAt(rest, max(0, at-front))
	return err
}
