package rogue

import (
	"encoding/binary"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/discovery"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// A peerScript says how each of a rogue's addresses behaves in a contact. The rogue answers
// challenges and hellos as a real device would. A request that is not in answers gets an
// empty answer.
type peerScript struct {
	beacon    func() discovery.Beacon
	withHello func() []byte // returns a message to send with each hello
	answers   answers
}

// answers has, for each kind of request, a function that returns the answer.
type answers map[byte]func(f frame, body []byte) []byte

func (r *Rogue) actAsPeer(p peerScript) {
	if p.beacon == nil {
		b := r.unrelatedBeacon()
		p.beacon = func() discovery.Beacon { return b }
	}
	greet := func(from, to rawlink.Addr) {
		b := p.beacon()
		b.Contact = 1
		if p.withHello == nil {
			r.send(from, to, b.Append(nil))
		} else {
			r.send(from, to, b.Append(nil), p.withHello())
		}
	}
	r.act = func(time.Duration) {
		from := r.nextAddress()
		if r.addressesUsed > r.addresses && r.addressesUsed/r.addresses%2 == 0 {
			to, _ := r.victimsInRandomOrder()
			greet(from, to)
		} else {
			r.send(from, rawlink.Broadcast, p.beacon().Append(nil))
		}
	}
	r.hear = func(f frame) {
		f.each(func(kind byte, body []byte) {
			switch {
			case kind == wire.Challenge:
				r.answerChallenge(f.from, body, p.beacon())
			case !r.owns(f.to):
			case kind == wire.Beacon:
				greet(f.to, f.from)
			case p.answers[kind] != nil:
				r.send(f.to, f.from, p.answers[kind](f, body))
			default:
				r.send(f.to, f.from, emptyAnswer(kind, body))
			}
		})
	}
}

func (r *Rogue) answerChallenge(challenger rawlink.Addr, entries []byte, b discovery.Beacon) {
	for entry := range slices.Chunk(entries, 10) {
		if addr := rawlink.Addr(entry); r.owns(addr) {
			r.send(addr, challenger, message(wire.Challenge, challenger[:], u16(0), entry[6:8]), b.Append(nil))
		}
	}
}

func emptyAnswer(kind byte, body []byte) []byte {
	switch kind {
	case wire.Filters:
		return message(wire.Match, body[:2])
	case wire.Records:
		return message(wire.Reply, body[:2], []byte{0})
	case wire.ProvidersRequest:
		return message(wire.Providers, body[:2], []byte{0})
	case wire.CertificateRequest:
		return message(wire.Certificate, body[:2])
	}
	return nil
}

// offer returns a function that makes an offer of a version of a file, at the highest priority.
func (r *Rogue) offer(c *certs.Signed, version uint32) func() []byte {
	id, stamp := c.FileID(), c.Stamp()
	return func() []byte {
		return message(wire.Records, r.randomBytes(2), id[:], u32(stamp.KeySerial), u32(version), stamp.Tie[:], []byte{255, 1})
	}
}

func certificate(raw func() []byte) func(frame, []byte) []byte {
	return func(_ frame, body []byte) []byte { return message(wire.Certificate, body[:2], []byte{0}, raw()) }
}

func record(raw func() []byte) func(frame, []byte) []byte {
	return func(_ frame, body []byte) []byte {
		b := raw()
		return message(wire.Providers, body[:2], []byte{0}, u16(uint16(len(b))), b)
	}
}

func (r *Rogue) otherTrust() func() discovery.Beacon {
	b := r.unrelatedBeacon()
	return func() discovery.Beacon {
		b.Trust = [8]byte(r.randomBytes(8))
		return b
	}
}

// ForgedCertificates offers a later version of New. Each certificate that it sends is
// different, so the victim must check a signature every time to find that it is forged.
func ForgedCertificates(r *Rogue) {
	forged := func() []byte {
		c := *r.New
		c.Version += 1 + r.random.Uint32N(1000)
		return c.Marshal()
	}
	r.actAsPeer(peerScript{withHello: r.offer(r.New, 1<<20), answers: answers{wire.CertificateRequest: certificate(forged)}})
}

// ForgedRecords is like ForgedCertificates, but sends provider records with a later key.
func ForgedRecords(r *Rogue) {
	forged := func() []byte {
		p := r.Provider
		p.KeySerial += 1 + r.random.Uint32N(1000)
		return p.Marshal()
	}
	r.actAsPeer(peerScript{beacon: r.otherTrust(), answers: answers{wire.ProvidersRequest: record(forged)}})
}

// StaleCertificates offers a very high version, and then sends the real but outdated certificate Stale.
func StaleCertificates(r *Rogue) {
	r.actAsPeer(peerScript{withHello: r.offer(r.Stale, 1<<20), answers: answers{wire.CertificateRequest: certificate(r.Stale.Marshal)}})
}

// Substitute offers New, and sends the certificate Stale in its place.
func Substitute(r *Rogue) {
	r.actAsPeer(peerScript{withHello: r.offer(r.New, r.New.Version), answers: answers{wire.CertificateRequest: certificate(r.Stale.Marshal)}})
}

// StaleRecords claims to know other providers, and then sends the real but outdated record Retired.
func StaleRecords(r *Rogue) {
	r.actAsPeer(peerScript{beacon: r.otherTrust(), answers: answers{wire.ProvidersRequest: record(r.Retired.Marshal)}})
}

// EmptyOffers offers New, and never sends its certificate.
func EmptyOffers(r *Rogue) {
	silence := func(frame, []byte) []byte { return nil }
	r.actAsPeer(peerScript{withHello: r.offer(r.New, r.New.Version), answers: answers{wire.CertificateRequest: silence}})
}

// Undelivered offers New with its real certificate, and sends no block.
func Undelivered(r *Rogue) {
	r.actAsPeer(peerScript{withHello: r.offer(r.New, r.New.Version), answers: answers{wire.CertificateRequest: certificate(r.New.Marshal)}})
}

// WrongBlocks offers New with its real certificate, and sends wrong blocks of every kind.
func WrongBlocks(r *Rogue) {
	r.actAsPeer(peerScript{withHello: r.offer(r.New, r.New.Version), answers: answers{
		wire.CertificateRequest: certificate(r.New.Marshal),
		wire.Want: func(f frame, body []byte) []byte { //nolint:unparam // It sends its frames itself, and the table fixes its type.
			for _, kind := range []byte{wire.BroadcastData, wire.Coded, wire.LastData} {
				if len(body) > 5 { // the Want orders something
					r.send(f.to, f.from, r.wrongBlock(kind, uint16(r.random.Uint32()), 0))
				}
			}
			return nil
		},
	}})
}

// TreeOnly offers New with its real certificate, sends the top of its tree, and then says
// that it lacks the rest.
func TreeOnly(r *Rogue) {
	key := bulk.KeyOf(r.New.Blob())
	r.actAsPeer(peerScript{withHello: r.offer(r.New, r.New.Version), answers: answers{
		wire.CertificateRequest: certificate(r.New.Marshal),
		wire.Want: func(_ frame, body []byte) []byte {
			if len(body) == 5 { // the Want orders nothing
				return nil
			}
			return append(message(wire.Data, r.randomBytes(2), key[:4], u32(0), r.Root), message(wire.Lack, key[:], body[:2])...)
		},
	}})
}

// FalseHashes copies the sender's content hash and trust hash into its beacons, but has no files.
func FalseHashes(r *Rogue) {
	claim := r.unrelatedBeacon()
	r.actAsPeer(peerScript{beacon: func() discovery.Beacon { return claim }})
	hearAsPeer := r.hear
	r.hear = func(f frame) {
		f.each(func(kind byte, body []byte) {
			if b, err := discovery.ParseBeacon(body); kind == wire.Beacon && err == nil && f.from == r.Sender {
				claim.Summary, claim.Trust = b.Summary, b.Trust
			}
		})
		hearAsPeer(f)
	}
}

// EndlessOrders orders Old from both victims for ever, and acknowledges data as a real device would.
func EndlessOrders(r *Rogue) {
	type link struct{ from, to rawlink.Addr }
	echoes, number := map[link]uint16{}, uint16(0)
	order := func(from, to rawlink.Addr) {
		number++
		r.send(from, to, r.order(r.Old, u16(number), u16(echoes[link{from, to}]), 0))
	}
	r.act = func(time.Duration) {
		from := r.nextAddress()
		order(from, r.Sender)
		order(from, r.Receiver)
	}
	r.hear = func(f frame) {
		f.each(func(kind byte, body []byte) {
			if kind == wire.Challenge {
				r.answerChallenge(f.from, body, r.unrelatedBeacon())
			} else if r.owns(f.to) && (kind == wire.Data || kind == wire.LastData) {
				echoes[link{f.to, f.from}] = binary.BigEndian.Uint16(body)
				if kind == wire.LastData {
					order(f.to, f.from)
				}
			}
		})
	}
}
