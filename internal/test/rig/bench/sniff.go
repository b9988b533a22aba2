package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"

	"broadside/internal/proto/wire"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
)

const (
	everyType      = 3 // ETH_P_ALL, which also hears what the radio sends
	ethernetHeader = 14
)

// sniff calls see with the payload of each frame from source that the radio sends or
// receives, until see returns false or the run ends.
func sniff(r *run, radio, source *air.Device, see func(payload []byte) bool) (*packet.Conn, error) {
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: 8, Size: 4}, // the end of the source address
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(source.MAC()[2:]), SkipFalse: 1},
		bpf.RetConstant{Val: ethernetHeader + air.MaxMTU},
		bpf.RetConstant{},
	})
	if err != nil {
		return nil, err
	}
	conn, err := radio.Listen(everyType)
	if err != nil {
		return nil, err
	}
	r.rigs = append(r.rigs, conn)
	if err := conn.SetBPF(filter); err != nil {
		return nil, err
	}
	go func() {
		buf := make([]byte, ethernetHeader+air.MaxMTU)
		for {
			n, _, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			wantsMore := see(buf[ethernetHeader:n])
			if !wantsMore {
				return
			}
		}
	}()
	return conn, nil
}

// firstFrame returns a pointer that is set to the time of the first frame that matches.
func firstFrame(r *run, radio, source *air.Device, matches func(payload []byte) bool) (*atomic.Pointer[time.Time], error) {
	moment := new(atomic.Pointer[time.Time])
	_, err := sniff(r, radio, source, func(payload []byte) bool {
		if now := time.Now(); matches(payload) {
			moment.Store(&now)
		}
		return moment.Load() == nil
	})
	return moment, err
}

// bytesOfKind returns the size of a frame without its messages of other kinds, or 0 if it
// has no message of the wanted kind.
func bytesOfKind(payload []byte, wanted byte) int {
	messages, _ := wire.Parse(payload) // a frame of another protocol has no messages
	size, found := len(payload), false
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		if kind == wanted {
			found = true
		} else {
			size -= wire.MessageHeader + len(body)
		}
	}
	if !found {
		return 0
	}
	return size
}

// An ackCounter adds up the bytes of the Want messages that device 1 sends, whether or not they arrive.
type ackCounter struct {
	air   *air.Air
	conn  *packet.Conn
	bytes atomic.Int64
}

func countAcks(r *run, a *air.Air) (c *ackCounter, err error) {
	c = &ackCounter{air: a}
	c.conn, err = sniff(r, a.Device(1), a.Device(1), func(payload []byte) bool {
		c.bytes.Add(int64(bytesOfKind(payload, wire.Want)))
		return true
	})
	return c, err
}

// fraction returns the bytes of acknowledgements as a fraction of all that both devices have sent.
func (c *ackCounter) fraction() (float64, error) {
	acks := c.bytes.Load()
	data, dataErr := c.air.Device(0).Sent()
	replies, repliesErr := c.air.Device(1).Sent()
	stats, err := c.conn.Stats()
	if err := errors.Join(err, dataErr, repliesErr); err != nil {
		return 0, err
	}
	if stats.Drops > 0 {
		return 0, fmt.Errorf("the count of acknowledgements missed %d frames; run fewer channels at once", stats.Drops)
	}
	return float64(acks) / float64(max(1, data.Bytes+replies.Bytes)), nil
}

// awaitFrame waits for a result of firstFrame. It returns the seconds from start to that
// frame, or report.Never.
func awaitFrame(ctx context.Context, start time.Time, moment *atomic.Pointer[time.Time]) (float64, error) {
	seconds, err := await(ctx, start, report.FirstLimit, func() bool { return moment.Load() != nil })
	if at := moment.Load(); at != nil {
		seconds = at.Sub(start).Seconds()
	}
	return seconds, err
}
