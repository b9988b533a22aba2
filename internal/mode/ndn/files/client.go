package files

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"broadside/internal/mode/ndn/packet"
)

const (
	// The window is a number of Interests. It stays below the size of the forwarder's queues.
	initialWindow    = 4
	minWindow        = 4
	maxWindow        = 64
	interestLifetime = 2 * time.Second
	minResendTimeout = 50 * time.Millisecond
	// silenceTimeout ends a fetch when no Data has arrived for this long.
	silenceTimeout = 10 * time.Second
	// maxRefusals is the number of Nacks for one name that ends a fetch.
	maxRefusals = 3
)

var (
	errNotFound = errors.New("neither this device nor a neighbour has it")
	errTimeout  = fmt.Errorf("nothing has come for %s", silenceTimeout)
)

// A client is an ordinary NDN consumer that uses a stream connection to the forwarder.
type client struct {
	conn    net.Conn
	answers chan packet.Packet // closed when the connection has ended

	rtt, rttVariation time.Duration
}

func newClient(ctx context.Context, conn net.Conn) *client {
	c := &client{conn: conn, answers: make(chan packet.Packet, 4*maxWindow), rtt: 100 * time.Millisecond}
	go func() {
		defer close(c.answers)
		for in, link := bufio.NewReader(conn), new(packet.Link); ; {
			frame, err := packet.ReadFrame(in)
			if err != nil {
				return
			}
			p, _ := link.Read(frame) // a malformed frame gives an empty packet, which matches no request
			select {
			case c.answers <- p:
			case <-ctx.Done():
				return
			}
		}
	}()
	return c
}

// A request is an Interest that has not been answered yet.
type request struct {
	*packet.Interest
	number          uint64
	sent, due       time.Time
	tries, refusals int
}

// A pipeline is the state of one call of fetchAll.
type pipeline struct {
	*client
	pending    []*request
	window     float64
	lastDataAt time.Time
	shrunkAt   time.Time
}

// fetchAll sends count Interests, with up to a window of them pending at once. It passes each
// answer to onData, in any order.
func (c *client) fetchAll(ctx context.Context, count uint64, interest func(uint64) *packet.Interest, onData func(uint64, *packet.Data) error) error {
	p := &pipeline{client: c, window: initialWindow, lastDataAt: time.Now()}
	for next := uint64(0); next < count || len(p.pending) > 0; {
		for ; next < count && len(p.pending) < int(p.window); next++ {
			p.pending = append(p.pending, &request{Interest: interest(next), number: next})
		}
		due, err := p.sendDue(time.Now())
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Until(due)):
		case answer, connected := <-c.answers:
			if !connected {
				return errors.New("the daemon has stopped")
			} else if err := p.handleAnswer(time.Now(), answer, onData); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendDue sends the Interests that are new or have timed out. It returns when it should be called
// next.
func (p *pipeline) sendDue(now time.Time) (due time.Time, err error) {
	due = p.lastDataAt.Add(silenceTimeout)
	if !now.Before(due) {
		return due, errTimeout
	}
	var batch []byte
	for _, r := range p.pending {
		if !now.Before(r.due) {
			if r.tries > 0 {
				p.shrinkWindow(now, 0.9) // slow down only a little, because most losses on a radio are not congestion
			}
			r.Nonce = rand.Uint32()
			r.tries++
			r.sent = now
			r.due = now.Add(min(max(p.rtt+4*p.rttVariation, minResendTimeout)*time.Duration(r.tries), interestLifetime/2))
			batch = append(batch, r.Marshal()...)
		}
		if r.due.Before(due) {
			due = r.due
		}
	}
	if len(batch) > 0 {
		_, err = p.conn.Write(batch)
	}
	return due, err
}

func (p *pipeline) shrinkWindow(now time.Time, factor float64) {
	if now.Sub(p.shrunkAt) > p.rtt {
		p.window = max(p.window*factor, minWindow)
		p.shrunkAt = now
	}
}

func (p *pipeline) handleAnswer(now time.Time, answer packet.Packet, onData func(uint64, *packet.Data) error) error {
	for i, r := range p.pending {
		switch {
		case answer.Data != nil && r.Matches(answer.Data):
			if sample := now.Sub(r.sent); r.tries == 1 {
				p.rttVariation += ((sample - p.rtt).Abs() - p.rttVariation) / 4
				p.rtt += (sample - p.rtt) / 8
			}
			p.pending = slices.Delete(p.pending, i, i+1)
			p.lastDataAt = now
			p.window = min(p.window+4/p.window, maxWindow)
			return onData(r.number, answer.Data)
		case answer.Nack == 0 || answer.Interest.Nonce != r.Nonce:
		case answer.Nack == packet.Congestion:
			p.shrinkWindow(now, 0.5)
		default:
			r.refusals++
			if r.refusals == maxRefusals {
				return errNotFound
			}
		}
	}
	return nil
}

func (c *client) fetchLatest(ctx context.Context, name packet.Name) (d *packet.Data, err error) {
	err = c.fetchAll(ctx, 1, func(uint64) *packet.Interest {
		i := packet.NewInterest(name, interestLifetime)
		i.CanBePrefix, i.MustBeFresh = true, true
		return i
	}, func(_ uint64, answer *packet.Data) error {
		d = answer
		return nil
	})
	return d, err
}
