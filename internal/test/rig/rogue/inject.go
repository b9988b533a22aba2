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

// The attacks in this file inject frames, and never answer what they hear.

var kinds = []byte{
	wire.Beacon, wire.Challenge, wire.ProvidersRequest, wire.Providers, wire.CertificateRequest, wire.Certificate, wire.Filters, wire.Match,
	wire.Records, wire.Reply, wire.Want, wire.Data, wire.LastData, wire.Lack, wire.BroadcastData, wire.Coded, 0xee,
}

// Garbage sends random bytes, bare and as messages of every kind.
func Garbage(r *Rogue) {
	r.act = func(time.Duration) {
		to, _ := r.victimsInRandomOrder()
		body := r.randomBytes(r.random.IntN(1 << r.random.IntN(11)))
		from := r.nextAddress()
		if r.random.IntN(4) == 0 {
			r.queue = append(r.queue, frame{from, to, append(body, 0)})
		} else {
			r.send(from, to, message(kinds[r.random.IntN(len(kinds))], body))
		}
	}
}

// Beacons broadcasts beacons. One time in four, it instead sends a victim a hello that asks for a beacon.
func Beacons(r *Rogue) {
	r.act = func(time.Duration) {
		b, to := r.unrelatedBeacon(), rawlink.Broadcast
		if r.random.IntN(4) == 0 {
			to, _ = r.victimsInRandomOrder()
			b.Contact, b.Ask = 1, true
		}
		r.send(r.nextAddress(), to, b.Append(nil))
	}
}

// Requests asks for long answers in short frames: provider records, certificates
// and a whole file.
func Requests(r *Rogue) {
	r.act = func(time.Duration) {
		to, _ := r.victimsInRandomOrder()
		id, tie := r.Old.FileID(), r.Old.Stamp().Tie
		r.send(r.nextAddress(), to, r.order(r.Old, r.randomBytes(2), r.randomBytes(2), 0), message(wire.CertificateRequest, r.randomBytes(2), id[:], tie[:]),
			bytes.Repeat(message(wire.ProvidersRequest, r.randomBytes(2)), 20))
	}
}

// order returns a Want for the start of a file. It sets the flag that says that the echo is valid.
func (r *Rogue) order(c *certs.Signed, number, echo []byte, vector int) []byte {
	key, layout := bulk.KeyOf(c.Blob()), certs.NewLayout(c.Size)
	span := binary.AppendUvarint(append(key[:], 0), uint64(min(layout.Blocks(), wire.Window)))
	span = append(binary.AppendUvarint(span, uint64(vector)), bytes.Repeat([]byte{0xff}, vector)...)
	return message(wire.Want, number, echo, []byte{1}, span)
}

// Replays records the victims' frames, and sends them again in random order. A rogue with
// one address keeps the original source addresses. A rogue with more uses its own.
func Replays(r *Rogue) {
	const most = 500 // frames of each kind, so that data frames do not crowd out the rest
	var recordings [][]frame
	r.onlyRecords = true
	r.hear = func(f frame) {
		i := slices.IndexFunc(recordings, func(recording []frame) bool {
			return recording[0].payload[wire.FrameHeader] == f.payload[wire.FrameHeader]
		})
		if i < 0 {
			i, recordings = len(recordings), append(recordings, nil)
		}
		if len(recordings[i]) < most && (f.to == r.Sender || f.to == r.Receiver || f.to == rawlink.Broadcast) {
			recordings[i] = append(recordings[i], frame{f.from, f.to, bytes.Clone(f.payload)})
		}
		recordings = slices.DeleteFunc(recordings, func(recording []frame) bool { return len(recording) == 0 })
	}
	r.act = func(time.Duration) {
		if len(recordings) == 0 {
			return
		}
		recording := recordings[r.random.IntN(len(recordings))]
		f := recording[r.random.IntN(len(recording))]
		if r.addresses > 1 {
			f.from = r.nextAddress()
		}
		r.queue = append(r.queue, f)
	}
}

// FalseAcks tells the sender, from the receiver's address, that everything has arrived. It
// guesses the order's numbers, or with follow takes them from the receiver's last order.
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

// FalseData sends the receiver wrong blocks of New from the sender's address, in messages of
// the given kinds. It guesses the sequence number, or with follow takes it from the sender's
// frames.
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
			layout := certs.NewLayout(r.New.Size)
			kind := kinds[r.random.IntN(len(kinds))]
			to := r.Receiver
			if kind == wire.BroadcastData || kind == wire.Coded {
				to = rawlink.Broadcast
			}
			r.send(r.Sender, to, r.wrongBlock(kind, sequence, r.random.Uint32N(layout.Blocks())))
		}
	}
}

func (r *Rogue) wrongBlock(kind byte, sequence uint16, block uint32) []byte {
	key, layout := bulk.KeyOf(r.New.Blob()), certs.NewLayout(r.New.Size)
	where, content := append(key[:4:4], u32(3*block)...), r.randomBytes(layout.Len(block))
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

// FalseBeacons sends each victim beacons from the other victim's address, with different
// hashes every time.
func FalseBeacons(r *Rogue) {
	r.act = func(time.Duration) {
		b := r.unrelatedBeacon()
		b.Trust = [8]byte(r.randomBytes(8))
		from, to := r.victimsInRandomOrder()
		r.send(from, to, b.Append(nil))
	}
}
