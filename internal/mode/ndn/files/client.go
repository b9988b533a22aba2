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
	// The window, in Interests, stays below the forwarder's queues.
	firstWindow, leastWindow, maxWindow = 4, 4, 64
	lifetime                            = 2 * time.Second
	leastTimeout                        = 50 * time.Millisecond
	// patience is how long nothing may arrive.
	patience = 10 * time.Second
	// maxRefusals in a row for one name end a fetch.
	maxRefusals = 3
)

var (
	errNobody = errors.New("neither this device nor a neighbour has it")
	errSilent = fmt.Errorf("nothing has come for %s", patience)
)

// A client is an ordinary NDN consumer on a stream.
type client struct {
	conn    net.Conn
	answers chan packet.Packet // closed when the connection has ended

	rtt, spread time.Duration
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
			p, _ := link.Read(frame) // an empty packet answers nothing
			select {
			case c.answers <- p:
			case <-ctx.Done():
				return
			}
		}
	}()
	return c
}

// A question is an Interest that has had no answer yet.
type question struct {
	*packet.Interest
	number          uint64
	sent, due       time.Time
	tries, refusals int
}

// A pipeline is one run of askAll.
type pipeline struct {
	*client
	open    []*question
	window  float64
	heardAt time.Time
	slowed  time.Time
}

// askAll keeps a window of Interests out until each of count has been answered, in any order.
func (c *client) askAll(ctx context.Context, count uint64, interest func(uint64) *packet.Interest, take func(uint64, *packet.Data) error) error {
	p := &pipeline{client: c, window: firstWindow, heardAt: time.Now()}
	for next := uint64(0); next < count || len(p.open) > 0; {
		for ; next < count && len(p.open) < int(p.window); next++ {
			p.open = append(p.open, &question{Interest: interest(next), number: next})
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
			} else if err := p.hear(time.Now(), answer, take); err != nil {
				return err
			}
		}
	}
	return nil
}

// sendDue returns when it will next have something to send.
func (p *pipeline) sendDue(now time.Time) (due time.Time, err error) {
	due = p.heardAt.Add(patience)
	if !now.Before(due) {
		return due, errSilent
	}
	var batch []byte
	for _, q := range p.open {
		if !now.Before(q.due) {
			if q.tries > 0 {
				p.slow(now, 0.9) // on a radio most losses are not congestion
			}
			q.Nonce, q.tries, q.sent = rand.Uint32(), q.tries+1, now
			q.due = now.Add(min(max(p.rtt+4*p.spread, leastTimeout)*time.Duration(q.tries), lifetime/2))
			batch = append(batch, q.Marshal()...)
		}
		if q.due.Before(due) {
			due = q.due
		}
	}
	if len(batch) > 0 {
		_, err = p.conn.Write(batch)
	}
	return due, err
}

func (p *pipeline) slow(now time.Time, factor float64) {
	if now.Sub(p.slowed) > p.rtt {
		p.window, p.slowed = max(p.window*factor, leastWindow), now
	}
}

func (p *pipeline) hear(now time.Time, answer packet.Packet, take func(uint64, *packet.Data) error) error {
	for i, q := range p.open {
		switch {
		case answer.Data != nil && q.Matches(answer.Data):
			if sample := now.Sub(q.sent); q.tries == 1 {
				p.spread += ((sample - p.rtt).Abs() - p.spread) / 4
				p.rtt += (sample - p.rtt) / 8
			}
			p.open, p.heardAt, p.window = slices.Delete(p.open, i, i+1), now, min(p.window+4/p.window, maxWindow)
			return take(q.number, answer.Data)
		case answer.Nack == 0 || answer.Interest.Nonce != q.Nonce:
		case answer.Nack == packet.Congestion:
			p.slow(now, 0.5)
		default:
			q.refusals++
			if q.refusals == maxRefusals {
				return errNobody
			}
		}
	}
	return nil
}

func (c *client) ask(ctx context.Context, name packet.Name) (d *packet.Data, err error) {
	err = c.askAll(ctx, 1, func(uint64) *packet.Interest {
		i := packet.NewInterest(name, lifetime)
		i.CanBePrefix, i.MustBeFresh = true, true
		return i
	}, func(_ uint64, answer *packet.Data) error {
		d = answer
		return nil
	})
	return d, err
}
