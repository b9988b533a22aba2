package bulk

import (
	"crypto/subtle"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// A codedRepair is a set of pieces whose XOR goes in one Coded message. Each peer that it
// serves lacks one of the pieces and has all the others, so the one message repairs a
// different loss at each peer.
type codedRepair struct {
	pieces [maxTerms]*piece
	count  int
	bytes  int       // the size of the longest piece
	limit  int       // the largest frame that all the served peers accept
	served memberSet // the members that lack one of the pieces
	// haveAll holds the members that have every piece so far. A piece that only they lack
	// can still be added.
	haveAll memberSet
}

func (m *codedRepair) add(p *piece) {
	m.pieces[m.count] = p
	m.count++
	m.bytes = max(m.bytes, p.bytes)
	m.served |= p.missed()
	m.haveAll &= p.holders()
}

func (m *codedRepair) size() int {
	return wire.FrameHeader + wire.MessageHeader + 1 + m.count*termSize + m.bytes
}

// appendRepair repairs the oldest piece that the peer of s has lost, once that piece has
// waited long enough. If it saves airtime, the piece is broadcast in a Coded message with
// pieces that other peers have lost. Otherwise appendRepair returns no payload, and leaves
// the piece for s to send.
func (g *Group) appendRepair(now time.Duration, s *Sender, frame []byte) (_ []byte, payload int) {
	if s.missed == 0 {
		return frame, 0
	}
	held, reported := now-g.framesTime(holdFrames), now-g.framesTime(holdFrames)
	if s.due == 0 {
		reported = now - g.framesTime(idleHoldFrames)
	}
	i := slices.IndexFunc(g.log, func(p piece) bool {
		return p.missed()&s.bit != 0 && (p.sentAt <= reported || p.waiting == 0 && (p.firstAt <= held || s.due == 0))
	})
	if i < 0 {
		return frame, 0
	}
	if m := g.combine(now, &g.log[i]); g.savesAirtime(&m, s) {
		filled, ok := g.appendCoded(now, &m, s.source, frame)
		if ok {
			return filled, m.bytes
		}
	}
	// A piece may be a single slice, so release enough pieces to fill a frame.
	for count := uint32(0); i < len(g.log) && count < uint32(maxSlices(s.maxFrame)); i++ {
		if p := &g.log[i]; p.missed()&s.bit != 0 {
			count += p.count
			s.broadcastAt = now
			p.release(s)
		}
	}
	return frame, 0
}

// combine builds a repair from first and the oldest pieces that can be coded with it.
// Pieces that some peer has not reported on yet are tried last, because they may have to
// be repaired again for that peer.
func (g *Group) combine(now time.Duration, first *piece) codedRepair {
	m := codedRepair{haveAll: g.occupied, limit: g.frameLimit(first.missed())}
	m.add(first)
	if oldest := now - g.framesTime(historyFrames); first.firstAt >= oldest {
		g.extend(&m, func(p *piece) bool { return p.firstAt >= oldest && p.waiting == 0 })
		g.extend(&m, func(p *piece) bool { return p.firstAt >= oldest })
	}
	return m
}

func (g *Group) extend(m *codedRepair, eligible func(*piece) bool) {
	for i := 0; i < len(g.log) && m.haveAll != 0 && m.count < maxTerms; i++ {
		p := &g.log[i]
		if p.missed() == 0 || p.missed()&^m.haveAll != 0 || m.served&^p.holders() != 0 || !eligible(p) {
			continue
		}
		if limit := min(m.limit, g.frameLimit(p.missed())); m.size()+termSize+max(p.bytes-m.bytes, 0) <= limit {
			m.limit = limit
			m.add(p)
		}
	}
}

func (g *Group) savesAirtime(m *codedRepair, payer *Sender) bool {
	saved := 0.0
	for _, p := range m.pieces[:m.count] {
		saved += g.airtimeSaved(p.missed(), payer) * float64(p.bytes) / sliceSize
	}
	return m.served != payer.bit && saved > float64(wire.Airtime(m.size(), g.Rate))
}

// appendCoded adds the Coded message for m. It returns false if one of the pieces is no
// longer in memory.
func (g *Group) appendCoded(now time.Duration, m *codedRepair, source Source, frame []byte) (_ []byte, ok bool) {
	g.scratch = append(g.scratch[:0], make([]byte, certs.BlockSize)...)
	frame, start := wire.Begin(frame, wire.Coded)
	frame = append(frame, byte(m.count))
	for _, p := range m.pieces[:m.count] {
		block := source.Block(p.key, p.slice/slicesPerBlock)
		if block == nil {
			return nil, false
		}
		subtle.XORBytes(g.scratch, g.scratch, block[p.slice%slicesPerBlock*sliceSize:][:p.bytes])
		frame = term{tag: p.key.tag(), slice: p.slice, count: uint8(p.count)}.appendTo(frame)
	}
	g.serial++
	for _, p := range m.pieces[:m.count] {
		for s := range g.each(p.missed()) {
			s.missed--
			s.sent += uint64(p.bytes)
			s.broadcastAt = now
		}
		p.waiting = p.lacking
		p.sentAt = now
		p.serial = g.serial
	}
	return wire.End(append(frame, g.scratch[:m.bytes]...), start), true
}
