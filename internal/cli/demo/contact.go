package demo

import (
	"context"
	"fmt"
	"time"

	"broadside/internal/base/text"
	"broadside/internal/node"
	"broadside/internal/node/sim"
	"broadside/rawlink"
)

// These durations are in virtual time.
const (
	// step is how far the simulation advances between two checks of the progress.
	step = 20 * time.Millisecond
	// stallTimeout is how long a car may receive nothing before the demo fails.
	stallTimeout = time.Minute
)

// maxUnverified is an upper limit on the bytes of blocks that a node holds but cannot verify
// yet.
const maxUnverified = smallPayload / 2

// breakFraction is the fraction of the payload after which the first contact breaks.
const breakFraction = 0.55

// minSpeedUp is the least factor by which virtual time runs faster than real time. It shortens
// the wait for a peer to time out, even after a very short contact.
const minSpeedUp = 2

// A contact is the time that car B spends in range of one other car.
type contact struct {
	*demo
	other      car
	trajectory trajectory
	began      time.Duration
	// speedUp is the ratio of virtual time to real time. With 0, the demo does not wait at
	// all.
	speedUp float64

	// The link breaks permanently when B has received breakAt bytes. With 0, it never breaks.
	breakAt     uint64
	broken      bool
	maxReceived uint64 // an upper bound on the bytes that B has received
}

// startContact puts B and one other car in range of each other. size is the approximate number
// of bytes that they will transfer.
func (d *demo) startContact(other car, route trajectory, size uint64) *contact {
	c := &contact{demo: d, other: other, trajectory: route, began: d.world.Now()}
	if d.contactDuration > 0 {
		c.speedUp = max(minSpeedUp, float64(route.timeFor(size))/float64(d.contactDuration))
	}
	d.world.Path = func(from, to *sim.Device, size int) sim.Path {
		if from == other.Device && to == d.b.Device {
			c.countFrame(size)
		}
		return sim.Between(d.b.Device, other.Device, c.path())(from, to, size)
	}
	return c
}

func (c *contact) position() float64 { return c.trajectory.position(c.world.Now() - c.began) }

func (c *contact) path() sim.Path {
	if c.broken {
		return sim.Path{}
	}
	return pathAt(c.position())
}

// countFrame is called for each frame that is sent to B, so that the link breaks at exactly
// the right frame. A report is expensive, so it takes one only when B may have reached
// breakAt.
func (c *contact) countFrame(frameSize int) {
	if c.breakAt == 0 || c.broken {
		return
	}
	if c.maxReceived >= c.breakAt {
		got := c.received(c.b.Report())
		c.broken = got >= c.breakAt
		c.maxReceived = got + maxUnverified
	}
	c.maxReceived += uint64(frameSize)
}

// received returns how much of the files' content B has verified.
func (d *demo) received(r node.Report) uint64 {
	return r.Bytes.Received - min(r.Bytes.Received, d.payload.catalogues)
}

func (d *demo) complete(r node.Report) bool {
	return r.Counters.FilesInstalled == uint64(d.payload.files)
}

// runFirstContact runs the contact between B and A, which breaks part of the way through. It
// returns when B has timed A out, and saved what it received.
func (d *demo) runFirstContact(ctx context.Context) error {
	size := d.payload.sent
	breakAt := uint64(breakFraction * float64(size))
	c := d.startContact(d.a, passingTrajectory(size), breakAt)
	// Break at least two frames before the end, even if the payload is very small.
	c.breakAt = max(1, min(breakAt, size-min(size, 2*rawlink.MaxFrame)))
	d.screen.PrintLine("3. B and A pass each other, closing at %.3g km/h.", c.trajectory.speed*3.6)
	if err := c.run(ctx, func(r node.Report) bool { return c.path().Rate == 0 || d.complete(r) }); err != nil {
		return err
	}
	how := "A drives out of range"
	if c.broken {
		how = "A turns a corner: the link breaks"
	}
	c.broken = true
	if err := c.run(ctx, func(r node.Report) bool { return len(r.Peers.Peers) == 0 && !d.b.Store.Pending() }); err != nil {
		return err
	}
	if r := d.b.Report(); !d.complete(r) {
		d.screen.PrintLine("   %s. B keeps the %s it has verified.", how, text.Bytes(d.received(r)))
	}
	return nil
}

// runSecondContact runs the contact between B and C, which lasts until B has every file.
func (d *demo) runSecondContact(ctx context.Context) error {
	rest := d.payload.sent - min(d.payload.sent, d.received(d.b.Report()))
	d.screen.PrintLine("4. B catches up with C, and asks only for what it lacks.")
	return d.startContact(d.c, followingTrajectory(rest), rest).run(ctx, d.complete)
}

func stallError(to, from car) error {
	return fmt.Errorf("car %s got nothing from %s for %s of virtual time\nThis is a fault in Broadside: please report it", to.name, from.name, stallTimeout)
}

// run advances virtual time until done returns true. It sleeps as needed to keep to speedUp.
func (c *contact) run(ctx context.Context, done func(node.Report) bool) error {
	realStart := time.Now()
	start := c.world.Now()
	progress, progressAt := uint64(0), start
	for ctx.Err() == nil {
		r := c.b.Report()
		now := c.world.Now()
		if done(r) {
			return nil
		}
		if len(r.Health) > 0 {
			return fmt.Errorf("car B: %s\n%s", r.Health[0].Message, hintSpace)
		}
		if sum := r.Bytes.Received + r.Counters.FilesInstalled; sum > progress {
			progress, progressAt = sum, now
		} else if now-progressAt > stallTimeout {
			return stallError(c.b, c.other)
		}
		c.screen.Draw(func() []string { return c.progressLines(r) })
		if c.speedUp > 0 {
			time.Sleep(time.Duration(float64(now-start)/c.speedUp) - time.Since(realStart))
		}
		c.world.Run(step)
	}
	return ctx.Err()
}
