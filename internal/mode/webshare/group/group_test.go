package group

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/internal/mode/webshare/wire"
	"broadside/internal/test/rig/fixture"
)

func TestTransferUnderLossStaysWithinItsAirtime(t *testing.T) {
	onAir(t, func(a *air) {
		random := rand.New(rand.NewPCG(1, 2))
		a.lose = func(wire.Packet) bool { return random.Float64() < 0.2 }
		holder, asker := a.join(), a.join()
		body := randomBytes(1, 3_000_000)
		a.storeOriginCopy(holder, body, time.Hour)
		start := time.Now()
		e := a.expect(asker, nil, body)
		if e.Header.Get("Content-Type") != "x/y" || e.Neighbour != holder.mac.String() || e.Age() < time.Hour || e.Hops != 1 {
			a.Errorf("%+v", e)
		}
		packets := len(a.sent(wire.Send)) + len(a.sent(wire.PacketResponse))
		if fraction := float64(packets) * 1500 * 8 / 12e6 / time.Since(start).Seconds(); fraction > dataAirtime || fraction < dataAirtime*0.8 || packets > len(body)/wire.Chunk*14/10 {
			a.Errorf("%d packets took %.2f of the air", packets, fraction)
		}
	})
}

func TestLostEndIsAskedForAgain(t *testing.T) {
	onAir(t, func(a *air) {
		holder, asker := a.join(), a.join()
		a.lose = func(p wire.Packet) bool { return p.Type == wire.EOL || p.Type == wire.Send && len(p.Data) < wire.Chunk }
		envelopeSize := len(a.storeOriginCopy(holder, nil, time.Hour).Envelope())
		for _, size := range []int{0, wire.Chunk - envelopeSize, 3*wire.Chunk - envelopeSize - 1, 3*wire.Chunk - envelopeSize + 1} {
			a.storeOriginCopy(holder, randomBytes(1, size), time.Hour)
			a.expect(asker, nil, randomBytes(1, size))
		}
		if again := a.sent(wire.PacketResponse); len(again) < 4 || !slices.ContainsFunc(again, func(p wire.Packet) bool { return len(p.Data) == 0 }) {
			a.Errorf("%d packets were sent again, or a multiple of the chunk has no empty end", len(again))
		}
	})
}

func TestLostChoiceIsRepeatedThoughSinglePacketsCome(t *testing.T) {
	onAir(t, func(a *air) {
		holder, asker := a.join(), a.join()
		body := randomBytes(1, 200_000)
		start := time.Now()
		a.storeOriginCopy(holder, body, 0)
		a.lose = func(p wire.Packet) bool { return p.Type == wire.Specific && time.Since(start) < 400*time.Millisecond }
		a.expect(asker, nil, body)
		if time.Since(start) > 2*time.Second {
			a.Errorf("it took %v", time.Since(start))
		}
	})
}

func TestNewestIsTakenAndAnotherWhenItsHolderLeaves(t *testing.T) {
	onAir(t, func(a *air) {
		old, newest, futureDated, asker := a.join(), a.join(), a.join(), a.join()
		a.storeOriginCopy(old, randomBytes(1, 50_000), 2*time.Hour)
		a.storeOriginCopy(newest, randomBytes(2, 3_000_000), time.Hour)
		a.storeOriginCopy(futureDated, randomBytes(3, 10), -1000*time.Hour)
		start := time.Now()
		a.lose = func(p wire.Packet) bool {
			return p.Holder == newest.mac && time.Since(start) > time.Second || p.Sender == newest.mac && p.Seq > 20 && p.Type != wire.Have
		}
		a.expect(asker, nil, randomBytes(1, 50_000))
		if first := a.sent(wire.Specific)[0]; first.Holder != newest.mac {
			a.Errorf("%s was chosen first", first.Holder)
		}
		time.Sleep(time.Minute)
		if len(a.sent(wire.Send)) > 1300 {
			a.Error("the holder went on sending to nobody")
		}
	})
}

func TestOnlyANewerCopyIsOfferedUnlessTheDateIsInTheFuture(t *testing.T) {
	onAir(t, func(a *air) {
		holder, asker := a.join(), a.join()
		a.storeOriginCopy(holder, randomBytes(1, 10), time.Hour)
		have := a.storeOriginCopy(asker, nil, time.Hour)
		if _, err := a.fetch(asker, have); !errors.Is(err, errNotFound) || len(a.sent(wire.Have)) > 0 {
			a.Error(err)
		}
		have = a.storeOriginCopy(asker, nil, -1000*time.Hour)
		time.Sleep(time.Hour)
		a.storeOriginCopy(holder, randomBytes(2, 10), time.Minute)
		a.expect(asker, have, randomBytes(2, 10))
	})
}

func TestSearchBacksOffAndEnds(t *testing.T) {
	onAir(t, func(a *air) {
		asker, start := a.join(), time.Now()
		_, err := a.fetch(asker, nil)
		if requests := a.sent(wire.Request); !errors.Is(err, errNotFound) || time.Since(start) != longSearch || len(requests) != 12 || requests[0].ID&0xFFFF != 49<<8|1 {
			a.Errorf("%v after %v and %d requests", err, time.Since(start), len(requests))
		}
	})
}

func TestDamagedCopyIsRefused(t *testing.T) {
	onAir(t, func(a *air) {
		holder, asker := a.join(), a.join()
		a.storeOriginCopy(holder, randomBytes(1, 10), 0).SHA256 = "other"
		if _, err := a.fetch(asker, nil); err == nil || !strings.Contains(err.Error(), "damaged") || len(asker.Cache.List()) > 0 {
			a.Error(err)
		}
	})
}

// The plain holder copies the request's header into its offer, uses chunks of 1,470 bytes, and
// sends the last chunk first.
func TestPlainHolder(t *testing.T) {
	onAir(t, func(a *air) {
		asker, body := a.join(), randomBytes(1, 2*1470+1465)
		a.plain = func(p wire.Packet) {
			if p.Type == wire.Request {
				a.sendAsPlainHost(wire.Packet{Type: wire.Have, ID: p.ID, Seq: p.Seq, Date: time.Now().Add(-time.Hour).UnixMilli(), Count: 3})
			} else if p.Type == wire.Specific {
				a.sendAsPlainHost(wire.Packet{Type: wire.Send, ID: p.ID, Seq: 2, Data: body[2*1470:]})
			} else if at := int(p.Seq) * 1470; p.Type == wire.PacketRequest && p.URL == address && p.Holder == plainHostMAC {
				a.sendAsPlainHost(wire.Packet{Type: wire.PacketResponse, ID: p.ID, Seq: p.Seq, Data: body[at:min(at+1470, len(body))]})
			}
		}
		if e := a.expect(asker, nil, body); !strings.HasPrefix(e.Header.Get("Content-Type"), "text/css") || e.Age() < time.Hour {
			a.Errorf("%+v", e)
		}
	})
}

func TestPlainAskerGetsTheBareBodyAndBoundedRepeats(t *testing.T) {
	onAir(t, func(a *air) {
		holder, body := a.join(), randomBytes(1, 2*wire.Chunk)
		a.storeOriginCopy(holder, body, 0)
		step := func(p wire.Packet) {
			p.ID = 7
			p.URL = "HTTP://Example.org:80/a;b.css"
			p.Date = wire.AnyDate
			p.Holder = holder.mac
			a.sendAsPlainHost(p)
			time.Sleep(50 * time.Millisecond)
		}
		step(wire.Packet{Type: wire.Request})
		step(wire.Packet{Type: wire.Specific})
		var got []byte
		for _, p := range a.sent(wire.Send) {
			got = append(got, p.Data...)
		}
		if have := a.sent(wire.Have)[0]; !bytes.Equal(got, body) || have.Seq != 0 || have.Count != 3 || len(a.sent(wire.Send)) != 3 || a.sent(wire.EOL)[0].Count != 3 {
			a.Errorf("%d bytes after %+v", len(got), have)
		}
		for range 200 {
			step(wire.Packet{Type: wire.PacketRequest, Seq: 1})
		}
		if again := a.sent(wire.PacketResponse); len(again) != 2*3+maxQueued || !bytes.Equal(again[0].Data, body[wire.Chunk:]) {
			a.Errorf("%d packets were sent again", len(again))
		}
	})
}

func TestSessionsAndOffersAreBounded(t *testing.T) {
	onAir(t, func(a *air) {
		holder := a.join()
		a.storeOriginCopy(holder, nil, 0)
		for _, c := range []struct{ senders, want int }{{1, maxSessionsPerAddress}, {10, maxSessions}} {
			for i := range 2000 {
				request := wire.Packet{Type: wire.Request, ID: uint32(i), URL: address, Date: wire.AnyDate}
				holder.handlePacket(holder.port, request.Append(nil), netip.AddrFrom4([4]byte{192, 168, 49, byte(9 + i%c.senders)}), channel)
				time.Sleep(time.Millisecond)
			}
			if len(holder.sessions) != c.want || len(a.sent(wire.Have)) > 1000 {
				a.Errorf("%d sessions and %d offers", len(holder.sessions), len(a.sent(wire.Have)))
			}
		}
	})
}

func FuzzAssemblyStaysWithinItsReservation(f *testing.F) {
	f.Add(uint8(3), []byte{2, 0, 0, 10, 1, 10})
	f.Fuzz(func(t *testing.T, count uint8, steps []byte) {
		file := make(fixture.Buffer, (int(count%8)+1)*wire.MaxChunk)
		a := &assembly{file: file, count: uint(count%8) + 1}
		for ; len(steps) >= 2; steps = steps[2:] {
			if _, err := a.add(uint(steps[0]), make([]byte, wire.MaxChunk-int(steps[1]))); err != nil {
				return
			}
		}
		if size, _ := a.finish(); size > int64(len(file)) || len(a.missing(a.count, 8))+int(a.got.Count()) != int(a.count) {
			t.Errorf("%d bytes in %d packets", size, a.count)
		}
	})
}
