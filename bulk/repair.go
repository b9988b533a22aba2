package bulk

import (
	"crypto/subtle"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/proto/wire"
)

// A codedRepair is a set of ranges whose XOR goes in one Coded message. Each peer that it
// serves lacks one of the ranges and has all the others, so the one message repairs a
// different loss at each peer.
type codedRepair struct {
	ranges [maxTerms]*broadcastRange
	count  int
	bytes  int       // the size of the longest range
	limit  int       // the largest frame that all the served peers accept
	served memberSet // the members that lack one of the ranges
	// haveAll holds the members that have every range so far. A range that only they lack
	// can still be added.
	haveAll memberSet
}

func (m *codedRepair) add(b *broadcastRange) {
	m.ranges[m.count] = b
	m.count++
	m.bytes = max(m.bytes, b.bytes)
	m.served |= b.lostBy()
	m.haveAll &= b.holders()
}

func (m *codedRepair) size() int {
	return wire.FrameHeader + wire.MessageHeader + 1 + m.count*termSize + m.bytes
}

// appendRepair repairs the oldest range that the peer of s has lost, once that range has
// waited long enough. If it saves airtime, the range is broadcast in a Coded message with
// ranges that other peers have lost. Otherwise appendRepair returns no payload, and leaves
// the range for s to send.
func (g *Group) appendRepair(now time.Duration, s *Sender, frame []byte) (_ []byte, payload int) {
	if s.lostRanges == 0 {
		return frame, 0
	}
	// A range that was first broadcast before holdCutoff has waited long enough for other
	// repairs. One that was last broadcast before reportCutoff has waited long enough for
	// the other peers' orders.
	holdCutoff := now - g.frameTimes(holdFrameTimes)
	reportCutoff := holdCutoff
	if s.due == 0 {
		reportCutoff = now - g.frameTimes(idleHoldFrameTimes)
	}
	i := slices.IndexFunc(g.unrepaired, func(b broadcastRange) bool {
		return b.lostBy()&s.bit != 0 && (b.sentAt <= reportCutoff || b.inFlight == 0 && (b.firstAt <= holdCutoff || s.due == 0))
	})
	if i < 0 {
		return frame, 0
	}
	if m := g.combine(now, &g.unrepaired[i]); g.savesAirtime(&m, s) {
		filled, ok := g.appendCoded(now, &m, s.source, frame)
		if ok {
			return filled, m.bytes
		}
	}
	// A range may be a single slice, so return enough of them to s to fill a frame.
	for count := uint32(0); i < len(g.unrepaired) && count < uint32(maxSlices(s.maxFrame)); i++ {
		if b := &g.unrepaired[i]; b.lostBy()&s.bit != 0 {
			count += b.count
			s.broadcastAt = now
			b.returnToSender(s)
		}
	}
	return frame, 0
}

// combine builds a repair from first and the oldest ranges that can be coded with it.
// Ranges that some peer has not reported on yet are tried last, because they may have to
// be repaired again for that peer.
func (g *Group) combine(now time.Duration, first *broadcastRange) codedRepair {
	m := codedRepair{haveAll: g.occupied, limit: g.frameLimit(first.lostBy())}
	m.add(first)
	if oldest := now - g.frameTimes(maxAgeFrameTimes); first.firstAt >= oldest {
		g.extend(&m, func(b *broadcastRange) bool { return b.firstAt >= oldest && b.inFlight == 0 })
		g.extend(&m, func(b *broadcastRange) bool { return b.firstAt >= oldest })
	}
	return m
}

func (g *Group) extend(m *codedRepair, eligible func(*broadcastRange) bool) {
	for i := 0; i < len(g.unrepaired) && m.haveAll != 0 && m.count < maxTerms; i++ {
		b := &g.unrepaired[i]
		if b.lostBy() == 0 || b.lostBy()&^m.haveAll != 0 || m.served&^b.holders() != 0 || !eligible(b) {
			continue
		}
		if limit := min(m.limit, g.frameLimit(b.lostBy())); m.size()+termSize+max(b.bytes-m.bytes, 0) <= limit {
			m.limit = limit
			m.add(b)
		}
	}
}

func (g *Group) savesAirtime(m *codedRepair, charged *Sender) bool {
	saved := 0.0
	for _, b := range m.ranges[:m.count] {
		saved += g.airtimeSaved(b.lostBy(), charged) * float64(b.bytes) / sliceSize
	}
	return m.served != charged.bit && saved > float64(wire.Airtime(m.size(), g.Rate))
}

// appendCoded adds the Coded message for m. It returns false if one of the ranges is no
// longer in memory.
func (g *Group) appendCoded(now time.Duration, m *codedRepair, source Source, frame []byte) (_ []byte, ok bool) {
	g.scratch = append(g.scratch[:0], make([]byte, certs.BlockSize)...)
	frame, start := wire.Begin(frame, wire.Coded)
	frame = append(frame, byte(m.count))
	for _, b := range m.ranges[:m.count] {
		block := source.Block(b.key, b.slice/slicesPerBlock)
		if block == nil {
			return nil, false
		}
		subtle.XORBytes(g.scratch, g.scratch, block[b.slice%slicesPerBlock*sliceSize:][:b.bytes])
		frame = term{tag: b.key.tag(), slice: b.slice, count: uint8(b.count)}.appendTo(frame)
	}
	g.serial++
	for _, b := range m.ranges[:m.count] {
		for s := range g.each(b.lostBy()) {
			s.lostRanges--
			s.sent += uint64(b.bytes)
			s.broadcastAt = now
		}
		b.inFlight = b.lacking
		b.sentAt = now
		b.serial = g.serial
	}
	return wire.End(append(frame, g.scratch[:m.bytes]...), start), true
}
