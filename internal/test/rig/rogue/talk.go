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

// A part is how each of a rogue's addresses goes through a contact. It answers the
// roll and greetings as a real device would, and any other request with nothing.
type part struct {
	beacon  func() discovery.Beacon
	opening func() []byte // goes with each hello
	answers answers
}

// answers gives the message for each kind of request.
type answers map[byte]func(f frame, body []byte) []byte

func (r *Rogue) talk(p part) {
	if p.beacon == nil {
		b := r.stranger()
		p.beacon = func() discovery.Beacon { return b }
	}
	greet := func(from, to rawlink.Addr) {
		b := p.beacon()
		b.Contact = 1
		if p.opening == nil {
			r.send(from, to, b.Append(nil))
		} else {
			r.send(from, to, b.Append(nil), p.opening())
		}
	}
	r.act = func(time.Duration) {
		if from := r.nextAddress(); r.turn > r.addresses && r.turn/r.addresses%2 == 0 {
			to, _ := r.victim()
			greet(from, to)
		} else {
			r.send(from, rawlink.Broadcast, p.beacon().Append(nil))
		}
	}
	r.hear = func(f frame) {
		f.each(func(kind byte, body []byte) {
			switch {
			case kind == wire.Challenge:
				r.answerRoll(f.from, body, p.beacon())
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

func (r *Rogue) answerRoll(caller rawlink.Addr, calls []byte, b discovery.Beacon) {
	for call := range slices.Chunk(calls, 10) {
		if addr := rawlink.Addr(call); r.owns(addr) {
			r.send(addr, caller, message(wire.Challenge, caller[:], u16(0), call[6:8]), b.Append(nil))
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

// offer claims an urgent version of a file.
func (r *Rogue) offer(c *certs.Signed, version uint32) func() []byte {
	id, stamp := c.FileID(), c.Stamp()
	return func() []byte {
		return message(wire.Records, r.junk(2), id[:], u32(stamp.KeySerial), u32(version), stamp.Tie[:], []byte{255, 1})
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
	b := r.stranger()
	return func() discovery.Beacon {
		b.Trust = [8]byte(r.junk(8))
		return b
	}
}

// ForgedCertificates offers a later version of New, each time with a signature that
// has to be checked to be found false.
func ForgedCertificates(r *Rogue) {
	forged := func() []byte {
		c := *r.New
		c.Version += 1 + r.random.Uint32N(1000)
		return c.Marshal()
	}
	r.talk(part{opening: r.offer(r.New, 1<<20), answers: answers{wire.CertificateRequest: certificate(forged)}})
}

// ForgedRecords does likewise with a later key of the provider.
func ForgedRecords(r *Rogue) {
	forged := func() []byte {
		p := r.Provider
		p.KeySerial += 1 + r.random.Uint32N(1000)
		return p.Marshal()
	}
	r.talk(part{beacon: r.otherTrust(), answers: answers{wire.ProvidersRequest: record(forged)}})
}

// StaleCertificates offers a late version, and gives a real one that is old.
func StaleCertificates(r *Rogue) {
	r.talk(part{opening: r.offer(r.Stale, 1<<20), answers: answers{wire.CertificateRequest: certificate(r.Stale.Marshal)}})
}

// Substitute offers New, and gives the certificate Stale in its place.
func Substitute(r *Rogue) {
	r.talk(part{opening: r.offer(r.New, r.New.Version), answers: answers{wire.CertificateRequest: certificate(r.Stale.Marshal)}})
}

// StaleRecords claims other providers, and gives a real record that is old.
func StaleRecords(r *Rogue) {
	r.talk(part{beacon: r.otherTrust(), answers: answers{wire.ProvidersRequest: record(r.Retired.Marshal)}})
}

// EmptyOffers offers New, and never gives its certificate.
func EmptyOffers(r *Rogue) {
	silence := func(frame, []byte) []byte { return nil }
	r.talk(part{opening: r.offer(r.New, r.New.Version), answers: answers{wire.CertificateRequest: silence}})
}

// Undelivered offers New with its real certificate, and sends no block.
func Undelivered(r *Rogue) {
	r.talk(part{opening: r.offer(r.New, r.New.Version), answers: answers{wire.CertificateRequest: certificate(r.New.Marshal)}})
}

// WrongBlocks offers New with its real certificate, and sends wrong blocks of every kind.
func WrongBlocks(r *Rogue) {
	r.talk(part{opening: r.offer(r.New, r.New.Version), answers: answers{
		wire.CertificateRequest: certificate(r.New.Marshal),
		wire.Want: func(f frame, body []byte) []byte {
			for _, kind := range []byte{wire.BroadcastData, wire.Coded, wire.LastData} {
				if len(body) > 5 { // it orders something
					r.send(f.to, f.from, r.wrongBlock(kind, uint16(r.random.Uint32()), 0))
				}
			}
			return nil
		},
	}})
}

// TreeOnly offers New with its real certificate, sends the top of its tree, and then
// lacks the rest.
func TreeOnly(r *Rogue) {
	key := bulk.KeyOf(r.New.Blob())
	r.talk(part{opening: r.offer(r.New, r.New.Version), answers: answers{
		wire.CertificateRequest: certificate(r.New.Marshal),
		wire.Want: func(_ frame, body []byte) []byte {
			if len(body) == 5 { // it orders nothing
				return nil
			}
			return append(message(wire.Data, r.junk(2), key[:4], u32(0), r.Root), message(wire.Lack, key[:], body[:2])...)
		},
	}})
}

// FalseHashes claims the giver's content hash and trust hash, and then has nothing.
func FalseHashes(r *Rogue) {
	claim := r.stranger()
	r.talk(part{beacon: func() discovery.Beacon { return claim }})
	talk := r.hear
	r.hear = func(f frame) {
		f.each(func(kind byte, body []byte) {
			if b, err := discovery.ParseBeacon(body); kind == wire.Beacon && err == nil && f.from == r.Sender {
				claim.Summary, claim.Trust = b.Summary, b.Trust
			}
		})
		talk(f)
	}
}

// EndlessOrders orders Old from both of the pair for ever, and acknowledges as a real device would.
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
				r.answerRoll(f.from, body, r.stranger())
			} else if r.owns(f.to) && (kind == wire.Data || kind == wire.LastData) {
				echoes[link{f.to, f.from}] = binary.BigEndian.Uint16(body)
				if kind == wire.LastData {
					order(f.to, f.from)
				}
			}
		})
	}
}
