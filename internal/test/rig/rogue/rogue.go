// Package rogue plays the bad neighbours of the tests. A Rogue has no socket or
// clock: a test puts it on the simulator's channel, or on a link of its own.
package rogue

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

const (
	// Endless is more addresses than a test lasts for.
	Endless  = 1 << 30
	maxQueue = 256
	// ownPrefix starts each of a rogue's addresses.
	ownPrefix = 0x0e
)

// A Victims is what anyone could learn of an honest pair by listening.
type Victims struct {
	Sender, Receiver rawlink.Addr
	// The giver has New, and the taker wants it. Both have Old, which is another
	// file. Stale is a version that New's predecessor has replaced.
	New, Old, Stale *certs.Signed
	// Root is block 0 of New, the top of its tree.
	Root []byte
	// Provider signed them, and Retired is the record that it replaced.
	Provider, Retired certs.Provider
}

// A Rogue is one radio that misbehaves in one way. It implements sim.Spoofer.
type Rogue struct {
	Victims

	pace      time.Duration // between the frames that it sends unasked; 0 is all that it can
	addresses int
	act       func(now time.Duration)
	hear      func(f frame)
	records   bool
	random    *rand.Rand
	noise     *rand.ChaCha8
	prefix    [2]byte
	turn      int
	next      time.Duration
	queue     []frame
	source    rawlink.Addr
}

type frame struct {
	from, to rawlink.Addr
	payload  []byte
}

// A Attack gives a rogue its behaviour.
type Attack func(*Rogue)

// New returns a rogue that goes round so many addresses. Those of two seeds differ.
func New(seed byte, scene Victims, addresses int, pace time.Duration, play Attack) *Rogue {
	noise := rand.NewChaCha8([32]byte{seed})
	r := &Rogue{Victims: scene, pace: pace, addresses: addresses, noise: noise, random: rand.New(noise), prefix: [2]byte{ownPrefix, seed}}
	play(r)
	return r
}

// Answers reports whether it does more with what it hears than record it.
func (r *Rogue) Answers() bool { return r.hear != nil && !r.records }

// Receive is not called for an impostor.
func (r *Rogue) Receive(time.Duration, rawlink.Addr, []byte) {}

// Overhear takes any frame on the air.
func (r *Rogue) Overhear(_ time.Duration, from, to rawlink.Addr, payload []byte) {
	if r.hear != nil && (from == r.Sender || from == r.Receiver) {
		r.hear(frame{from, to, payload})
	}
}

// Deadline returns when Next may have a frame.
func (r *Rogue) Deadline(now time.Duration) time.Duration {
	if len(r.queue) > 0 {
		return now
	}
	return r.next
}

// Next returns a frame, answers first, or nil.
func (r *Rogue) Next(now time.Duration, _ []byte) ([]byte, rawlink.Addr) {
	if len(r.queue) == 0 && now >= r.next {
		r.next = now + r.pace
		r.act(now)
	}
	if len(r.queue) == 0 {
		r.next = max(r.next, now+time.Millisecond)
		return nil, rawlink.Addr{}
	}
	f := r.queue[0]
	r.queue, r.source = r.queue[1:], f.from
	return f.payload, f.to
}

// Source returns the address for the last frame.
func (r *Rogue) Source() rawlink.Addr { return r.source }

func (r *Rogue) nextAddress() rawlink.Addr {
	r.turn++
	return rawlink.Addr(binary.BigEndian.AppendUint32(r.prefix[:], uint32(r.turn%r.addresses)))
}

func (r *Rogue) owns(addr rawlink.Addr) bool { return [2]byte(addr[:]) == r.prefix }

func (r *Rogue) victim() (one, other rawlink.Addr) {
	if r.random.IntN(2) == 0 {
		return r.Sender, r.Receiver
	}
	return r.Receiver, r.Sender
}

func (r *Rogue) junk(size int) []byte {
	b := make([]byte, size)
	_, _ = r.noise.Read(b) // it never fails
	return b
}

func (r *Rogue) send(from, to rawlink.Addr, messages ...[]byte) {
	payload := append(wire.NewFrame(nil), bytes.Join(messages, nil)...)
	if wire.Seal(payload) && len(r.queue) < maxQueue {
		r.queue = append(r.queue, frame{from, to, payload})
	}
}

func message(kind byte, parts ...[]byte) []byte {
	m, start := wire.Begin(nil, kind)
	return wire.End(append(m, bytes.Join(parts, nil)...), start)
}

func (f frame) each(do func(kind byte, body []byte)) {
	messages, _ := wire.Parse(f.payload) // none if it is malformed
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		do(kind, body)
	}
}

// stranger returns a beacon that claims other files than anyone has.
func (r *Rogue) stranger() discovery.Beacon {
	b := discovery.Beacon{MaxFrame: rawlink.MaxFrame}
	b.Count, b.Hash = 1000, [16]byte(r.junk(16))
	return b
}

func u16(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }
func u32(v uint32) []byte { return binary.BigEndian.AppendUint32(nil, v) }
