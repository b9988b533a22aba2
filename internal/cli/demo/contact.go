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

// These are in virtual time.
const (
	step = 20 * time.Millisecond
	// patience is how long B may go without gaining anything.
	patience = time.Minute
)

// unverified is more than a node keeps of blocks that it cannot check yet.
const unverified = smallCargo / 2

// breakShare is how much of the cargo the first contact is let carry.
const breakShare = 0.55

// minSpeedUp hurries through the silence after even the shortest contact.
const minSpeedUp = 2

// A contact is B's time with one other car.
type contact struct {
	*demo
	other  car
	course course
	began  time.Duration
	// speedUp is virtual time over wall time, or 0 for no waiting.
	speedUp float64

	// The link breaks for good when B has breakAt bytes; never if that is 0.
	breakAt uint64
	broken  bool
	atMost  uint64 // B cannot have more than this
}

// meet puts B and another car, alone, on the air. They are to move about size
// bytes.
func (d *demo) meet(other car, course course, size uint64) *contact {
	c := &contact{demo: d, other: other, course: course, began: d.world.Now()}
	if d.scene > 0 {
		c.speedUp = max(minSpeedUp, float64(course.timeFor(size))/float64(d.scene))
	}
	d.world.Path = func(from, to *sim.Device, size int) sim.Path {
		if from == other.Device && to == d.b.Device {
			c.watch(size)
		}
		return sim.Between(d.b.Device, other.Device, c.path())(from, to, size)
	}
	return c
}

func (c *contact) place() float64 { return c.course.place(c.world.Now() - c.began) }

func (c *contact) path() sim.Path {
	if c.broken {
		return sim.Path{}
	}
	return pathAt(c.place())
}

// watch sees each frame on its way to B, so that the break is exact to a frame.
// A report is costly, and is taken only when the mark may have been reached.
func (c *contact) watch(frameSize int) {
	if c.breakAt == 0 || c.broken {
		return
	}
	if c.atMost >= c.breakAt {
		got := c.received(c.b.Report())
		c.broken, c.atMost = got >= c.breakAt, got+unverified
	}
	c.atMost += uint64(frameSize)
}

// received returns how much of the files' content B has verified.
func (d *demo) received(r node.Report) uint64 {
	return r.Bytes.Received - min(r.Bytes.Received, d.cargo.catalogues)
}

func (d *demo) complete(r node.Report) bool {
	return r.Counters.FilesInstalled == uint64(d.cargo.files)
}

// passA plays the contact that breaks, until B has given A up.
func (d *demo) passA(ctx context.Context) error {
	size := d.cargo.sent
	mark := uint64(breakShare * float64(size))
	c := d.meet(d.a, passing(size), mark)
	// Short of the last frames, however few there are.
	c.breakAt = max(1, min(mark, size-min(size, 2*rawlink.MaxFrame)))
	d.screen.Say("3. B and A pass each other, closing at %.3g km/h.", c.course.speed*3.6)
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
		d.screen.Say("   %s. B keeps the %s it has verified.", how, text.Bytes(d.received(r)))
	}
	return nil
}

// followC plays the contact that lasts until B has everything.
func (d *demo) followC(ctx context.Context) error {
	rest := d.cargo.sent - min(d.cargo.sent, d.received(d.b.Report()))
	d.screen.Say("4. B catches up with C, and asks only for what it lacks.")
	return d.meet(d.c, following(rest), rest).run(ctx, d.complete)
}

func stalled(to, from car) error {
	return fmt.Errorf("car %s got nothing from %s for %s of virtual time\nThis is a fault in Broadside: please report it", to.name, from.name, patience)
}

// run lets virtual time pass until done holds, no faster than the show's pace.
func (c *contact) run(ctx context.Context, done func(node.Report) bool) error {
	wall, start := time.Now(), c.world.Now()
	gained, gainedAt := uint64(0), start
	for ctx.Err() == nil {
		r, now := c.b.Report(), c.world.Now()
		if done(r) {
			return nil
		}
		if len(r.Health) > 0 {
			return fmt.Errorf("car B: %s\n%s", r.Health[0].Message, hintSpace)
		}
		if sum := r.Bytes.Received + r.Counters.FilesInstalled; sum > gained {
			gained, gainedAt = sum, now
		} else if now-gainedAt > patience {
			return stalled(c.b, c.other)
		}
		c.screen.Draw(func() []string { return c.picture(r) })
		if c.speedUp > 0 {
			time.Sleep(time.Duration(float64(now-start)/c.speedUp) - time.Since(wall))
		}
		c.world.Run(step)
	}
	return ctx.Err()
}
