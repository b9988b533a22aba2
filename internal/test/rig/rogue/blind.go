package rogue

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"broadside/bulk"
	"broadside/certs"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// These plays answer nothing.

var kinds = []byte{
	wire.Beacon, wire.Challenge, wire.ProvidersRequest, wire.Providers, wire.CertificateRequest, wire.Certificate, wire.Filters, wire.Match,
	wire.Records, wire.Reply, wire.Want, wire.Data, wire.LastData, wire.Lack, wire.BroadcastData, wire.Coded, 0xee,
}

// Garbage sends random bytes, bare and as messages of every kind.
func Garbage(r *Rogue) {
	r.act = func(time.Duration) {
		to, _ := r.victim()
		body := r.junk(r.random.IntN(1 << r.random.IntN(11)))
		if from := r.nextAddress(); r.random.IntN(4) == 0 {
			r.queue = append(r.queue, frame{from, to, append(body, 0)})
		} else {
			r.send(from, to, message(kinds[r.random.IntN(len(kinds))], body))
		}
	}
}

// Beacons sends beacons, and every fourth time a hello that asks for one.
func Beacons(r *Rogue) {
	r.act = func(time.Duration) {
		b, to := r.stranger(), rawlink.Broadcast
		if r.random.IntN(4) == 0 {
			to, _ = r.victim()
			b.Contact, b.Ask = 1, true
		}
		r.send(r.nextAddress(), to, b.Append(nil))
	}
}

// Requests asks for long answers in short frames: provider records, certificates
// and a whole file.
func Requests(r *Rogue) {
	r.act = func(time.Duration) {
		to, _ := r.victim()
		id, tie := r.Old.FileID(), r.Old.Stamp().Tie
		r.send(r.nextAddress(), to, r.order(r.Old, r.junk(2), r.junk(2), 0), message(wire.CertificateRequest, r.junk(2), id[:], tie[:]),
			bytes.Repeat(message(wire.ProvidersRequest, r.junk(2)), 20))
	}
}

// order returns a Want for the start of a file, with the flag for a valid echo.
func (r *Rogue) order(c *certs.Signed, number, echo []byte, vector int) []byte {
	key, layout := bulk.KeyOf(c.Blob()), certs.NewLayout(c.Size)
	span := binary.AppendUvarint(append(key[:], 0), uint64(min(layout.Blocks(), wire.Window)))
	span = append(binary.AppendUvarint(span, uint64(vector)), bytes.Repeat([]byte{0xff}, vector)...)
	return message(wire.Want, number, echo, []byte{1}, span)
}

// Replays records the pair's frames, and sends them again in any order: in their
// own names if it has one address, and otherwise in its own.
func Replays(r *Rogue) {
	const most = 500 // of each kind, so that data does not crowd out the rest
	var tapes [][]frame
	r.records = true
	r.hear = func(f frame) {
		i := slices.IndexFunc(tapes, func(tape []frame) bool { return tape[0].payload[wire.FrameHeader] == f.payload[wire.FrameHeader] })
		if i < 0 {
			i, tapes = len(tapes), append(tapes, nil)
		}
		if len(tapes[i]) < most && (f.to == r.Sender || f.to == r.Receiver || f.to == rawlink.Broadcast) {
			tapes[i] = append(tapes[i], frame{f.from, f.to, bytes.Clone(f.payload)})
		}
		tapes = slices.DeleteFunc(tapes, func(tape []frame) bool { return len(tape) == 0 })
	}
	r.act = func(time.Duration) {
		if len(tapes) == 0 {
			return
		}
		tape := tapes[r.random.IntN(len(tapes))]
		f := tape[r.random.IntN(len(tape))]
		if r.addresses > 1 {
			f.from = r.nextAddress()
		}
		r.queue = append(r.queue, f)
	}
}

// FalseAcks tells the giver, in the taker's name, that all has arrived. It guesses
// the numbers, or with follow takes them from the taker's last order.
func FalseAcks(follow bool) Attack {
	return func(r *Rogue) {
		var number, echo uint16
		r.hear = func(f frame) {
			f.each(func(kind byte, body []byte) {
				if kind == wire.Want && f.to == r.Sender {
					number, echo = binary.BigEndian.Uint16(body), binary.BigEndian.Uint16(body[2:])
				}
			})
		}
		r.act = func(time.Duration) {
			number++
			if !follow {
				number, echo = uint16(r.random.Uint32()), uint16(r.random.Uint32())
			}
			r.send(r.Receiver, r.Sender, r.order(r.New, u16(number), u16(echo), 3*wire.Window/8))
		}
	}
}

// FalseData sends the taker wrong blocks of New in the giver's name, in messages of
// the given kinds. It guesses the sequence, or with follow takes it from the air.
func FalseData(follow bool, kinds ...byte) Attack {
	return func(r *Rogue) {
		var sequence uint16
		r.hear = func(f frame) {
			f.each(func(kind byte, body []byte) {
				if kind == wire.Data && f.to == r.Receiver {
					sequence = binary.BigEndian.Uint16(body)
				}
			})
		}
		r.act = func(time.Duration) {
			if !follow {
				sequence = uint16(r.random.Uint32())
			}
			layout, kind, to := certs.NewLayout(r.New.Size), kinds[r.random.IntN(len(kinds))], r.Receiver
			if kind == wire.BroadcastData || kind == wire.Coded {
				to = rawlink.Broadcast
			}
			r.send(r.Sender, to, r.wrongBlock(kind, sequence, r.random.Uint32N(layout.Blocks())))
		}
	}
}

func (r *Rogue) wrongBlock(kind byte, sequence uint16, block uint32) []byte {
	key, layout := bulk.KeyOf(r.New.Blob()), certs.NewLayout(r.New.Size)
	where, content := append(key[:4:4], u32(3*block)...), r.junk(layout.Len(block))
	switch kind {
	case wire.Lack:
		return message(kind, key[:], u16(sequence))
	case wire.BroadcastData:
		return message(kind, where, content)
	case wire.Coded:
		return message(kind, []byte{1}, where, []byte{3}, content)
	}
	return message(kind, u16(sequence), where, content)
}

// FalseBeacons gives each of the pair ever other hashes of the other.
func FalseBeacons(r *Rogue) {
	r.act = func(time.Duration) {
		b := r.stranger()
		b.Trust = [8]byte(r.junk(8))
		from, to := r.victim()
		r.send(from, to, b.Append(nil))
	}
}
