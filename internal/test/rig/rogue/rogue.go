// Package rogue implements the misbehaving devices that tests run against Broadside. A Rogue
// has no socket or clock: a test puts it on the simulator's channel, or on a link of its
// own. Only tests may import it.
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
	// Endless is a number of addresses so large that no test uses them all.
	Endless  = 1 << 30
	maxQueue = 256
	// ownPrefix starts each of a rogue's addresses.
	ownPrefix = 0x0e
)

// Victims is what anyone could learn about a pair of honest devices by listening to them.
type Victims struct {
	Sender, Receiver rawlink.Addr
	// The sender has New, and the receiver wants it. Both have Old, which is a different
	// file. Stale is an outdated version of New's file, older than the one that the receiver
	// has.
	New, Old, Stale *certs.Signed
	// Root is block 0 of New, which is the top of its hash tree.
	Root []byte
	// Provider is the record of the key that signed these files. Retired is the record that it replaced.
	Provider, Retired certs.Provider
}

// A Rogue is one radio that misbehaves in one way. It implements sim.Spoofer.
type Rogue struct {
	Victims

	interval      time.Duration // the time between frames that it sends unasked; 0 means as fast as it can
	addresses     int
	act           func(now time.Duration)
	hear          func(f frame)
	onlyRecords   bool
	random        *rand.Rand
	noise         *rand.ChaCha8
	prefix        [2]byte
	addressesUsed int
	next          time.Duration
	queue         []frame
	source        rawlink.Addr
}

type frame struct {
	from, to rawlink.Addr
	payload  []byte
}

// An Attack gives a rogue its behaviour.
type Attack func(*Rogue)

// New returns a rogue that cycles through the given number of source addresses. Rogues with
// different seeds use different addresses.
func New(seed byte, victims Victims, addresses int, interval time.Duration, attack Attack) *Rogue {
	noise := rand.NewChaCha8([32]byte{seed})
	r := &Rogue{Victims: victims, interval: interval, addresses: addresses, noise: noise, random: rand.New(noise), prefix: [2]byte{ownPrefix, seed}}
	attack(r)
	return r
}

// Answers reports whether the rogue reacts to the frames that it hears, other than by recording them.
func (r *Rogue) Answers() bool { return r.hear != nil && !r.onlyRecords }

// Receive does nothing. The simulator calls Overhear on a sim.Spoofer instead.
func (r *Rogue) Receive(time.Duration, rawlink.Addr, []byte) {}

// Overhear is called with every frame on the air. The rogue attends only to frames from its victims.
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

// Next returns the next frame to send, or nil. Queued answers go before new frames.
func (r *Rogue) Next(now time.Duration, _ []byte) ([]byte, rawlink.Addr) {
	if len(r.queue) == 0 && now >= r.next {
		r.next = now + r.interval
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

// Source returns the source address of the frame that Next returned last.
func (r *Rogue) Source() rawlink.Addr { return r.source }

func (r *Rogue) nextAddress() rawlink.Addr {
	r.addressesUsed++
	return rawlink.Addr(binary.BigEndian.AppendUint32(r.prefix[:], uint32(r.addressesUsed%r.addresses)))
}

func (r *Rogue) owns(addr rawlink.Addr) bool { return [2]byte(addr[:]) == r.prefix }

func (r *Rogue) victimsInRandomOrder() (one, other rawlink.Addr) {
	if r.random.IntN(2) == 0 {
		return r.Sender, r.Receiver
	}
	return r.Receiver, r.Sender
}

func (r *Rogue) randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = r.noise.Read(b) // it never fails
	return b
}

func (r *Rogue) send(from, to rawlink.Addr, messages ...[]byte) {
	payload := append(wire.NewFrame(nil), bytes.Join(messages, nil)...)
	sealed := wire.Seal(payload)
	if sealed && len(r.queue) < maxQueue {
		r.queue = append(r.queue, frame{from, to, payload})
	}
}

func message(kind byte, parts ...[]byte) []byte {
	m, start := wire.Begin(nil, kind)
	return wire.End(append(m, bytes.Join(parts, nil)...), start)
}

func (f frame) each(do func(kind byte, body []byte)) {
	messages, _ := wire.Parse(f.payload) // a malformed frame has no messages
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		do(kind, body)
	}
}

// unrelatedBeacon returns a beacon that claims a set of files which no real device has.
func (r *Rogue) unrelatedBeacon() discovery.Beacon {
	b := discovery.Beacon{MaxFrame: rawlink.MaxFrame}
	b.Count, b.Hash = 1000, [16]byte(r.randomBytes(16))
	return b
}

func u16(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }
func u32(v uint32) []byte { return binary.BigEndian.AppendUint32(nil, v) }
