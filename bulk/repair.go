package bulk

import (
	"crypto/subtle"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// A sum is pieces of which each peer that it serves lacks one and has the rest.
// Their XOR then repairs a different loss at each.
type sum struct {
	pieces [maxTerms]*piece
	count  int
	bytes  int // of the longest
	limit  int // of the frame
	served seats
	// able are the peers that have every piece so far, and so could take one more.
	able seats
}

func (m *sum) add(p *piece) {
	m.pieces[m.count] = p
	m.count++
	m.bytes, m.served, m.able = max(m.bytes, p.bytes), m.served|p.missed(), m.able&p.holders()
}

func (m *sum) size() int {
	return wire.FrameHeader + wire.MessageHeader + 1 + m.count*termSize + m.bytes
}

// appendRepair deals with the oldest piece that the peer of s has lost, if its time
// has come. It broadcasts it, in a sum with what others have lost, or else returns
// no payload and makes it due for s.
func (g *Group) appendRepair(now time.Duration, s *Sender, frame []byte) (_ []byte, payload int) {
	if s.missed == 0 {
		return frame, 0
	}
	held, reported := now-g.frames(holdFrames), now-g.frames(holdFrames)
	if s.due == 0 {
		reported = now - g.frames(idleHoldFrames)
	}
	i := slices.IndexFunc(g.log, func(p piece) bool {
		return p.missed()&s.seat != 0 && (p.sentAt <= reported || p.waiting == 0 && (p.firstAt <= held || s.due == 0))
	})
	if i < 0 {
		return frame, 0
	}
	if m := g.gather(now, &g.log[i]); g.pays(&m, s) {
		if filled, ok := g.appendSum(now, &m, s.source, frame); ok {
			return filled, m.bytes
		}
	}
	// Pieces of single slices go on together, to fill a frame.
	for count := uint32(0); i < len(g.log) && count < uint32(mostSlices(s.maxFrame)); i++ {
		if p := &g.log[i]; p.missed()&s.seat != 0 {
			count, s.sharedAt = count+p.count, now
			p.release(s)
		}
	}
	return frame, 0
}

// gather adds to a piece the oldest others that go with it. Those of which a peer
// has yet to report come last, as they may have to be repaired again for it.
func (g *Group) gather(now time.Duration, first *piece) sum {
	m := sum{able: g.taken, limit: g.frameLimit(first.missed())}
	m.add(first)
	if forgotten := now - g.frames(lifeFrames); first.firstAt >= forgotten {
		g.extend(&m, func(p *piece) bool { return p.firstAt >= forgotten && p.waiting == 0 })
		g.extend(&m, func(p *piece) bool { return p.firstAt >= forgotten })
	}
	return m
}

func (g *Group) extend(m *sum, eligible func(*piece) bool) {
	for i := 0; i < len(g.log) && m.able != 0 && m.count < maxTerms; i++ {
		p := &g.log[i]
		if p.missed() == 0 || p.missed()&^m.able != 0 || m.served&^p.holders() != 0 || !eligible(p) {
			continue
		}
		if limit := min(m.limit, g.frameLimit(p.missed())); m.size()+termSize+max(p.bytes-m.bytes, 0) <= limit {
			m.limit = limit
			m.add(p)
		}
	}
}

func (g *Group) pays(m *sum, turn *Sender) bool {
	worth := 0.0
	for _, p := range m.pieces[:m.count] {
		worth += g.worth(p.missed(), turn) * float64(p.bytes) / sliceSize
	}
	return m.served != turn.seat && worth > float64(wire.Airtime(m.size(), g.Rate))
}

// appendSum reports false if a piece is no longer in memory.
func (g *Group) appendSum(now time.Duration, m *sum, source Source, frame []byte) (_ []byte, ok bool) {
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
			s.sent, s.sharedAt = s.sent+uint64(p.bytes), now
		}
		p.waiting, p.sentAt, p.serial = p.lacking, now, g.serial
	}
	return wire.End(append(frame, g.scratch[:m.bytes]...), start), true
}
