package daemon

import (
	"context"
	"sync"
	"time"

	"broadside/internal/node"
	"broadside/rawlink"
)

// sendBatch is how many frames are made for one system call. They wait behind
// the kernel's queue, so more would delay an acknowledgement.
const sendBatch = 8

// An engine drives a node in real time: one goroutine receives, one sends and
// keeps the node's deadlines, and one works through each lane. They take turns
// at the node under one lock, which nobody holds while waiting. All but the
// receiver go on while there is no radio.
type engine struct {
	start time.Time
	lanes [node.Lanes]lane
	wake  chan struct{}

	mu   sync.Mutex
	node *node.Node
	link *link // nil while there is no radio
	// asleepUntil is when the sender will next look of its own accord; 0 while
	// it is awake.
	asleepUntil time.Duration
}

// A frameLink is a rawlink.Link, or a test's stand-in that works in virtual time.
type frameLink interface {
	Addr() rawlink.Addr
	MTU() int
	Read() ([]rawlink.Frame, error)
	Write([]rawlink.Frame) error
	Close() error
}

type link struct {
	frameLink
	fail context.CancelCauseFunc
}

type lane struct {
	jobs []job // guarded by engine.mu
	wake chan struct{}
}

type job struct {
	work func()
	done func(now time.Duration)
}

func newEngine() *engine {
	e := &engine{start: time.Now(), wake: make(chan struct{}, 1)}
	for i := range e.lanes {
		e.lanes[i].wake = make(chan struct{}, 1)
	}
	return e
}

// now reads the monotonic clock, so setting the date changes nothing.
func (e *engine) now() time.Duration { return time.Since(e.start) }

func (e *engine) run(ctx context.Context) {
	var lanes sync.WaitGroup
	for i := range e.lanes {
		lanes.Go(func() { e.work(ctx, &e.lanes[i]) })
	}
	e.send(ctx)
	lanes.Wait()
}

// Carry implements radio.Traffic.
func (e *engine) Carry(ctx context.Context, raw *rawlink.Link) error { return e.carry(ctx, raw) }

func (e *engine) carry(ctx context.Context, raw frameLink) error {
	life, fail := context.WithCancelCause(ctx)
	closed := make(chan struct{})
	context.AfterFunc(life, func() {
		_ = raw.Close() // only to stop the reader
		close(closed)
	})
	e.call(func(now time.Duration) {
		e.link = &link{raw, fail}
		e.node.SetRadio(now, raw.Addr(), raw.MTU())
	})
	fail(e.receive(raw))
	<-closed
	e.call(func(now time.Duration) {
		e.link = nil
		e.node.SetRadio(now, rawlink.Addr{}, 0)
	})
	if ctx.Err() == nil {
		return context.Cause(life)
	}
	return nil
}

// Neighbours implements radio.Traffic.
func (e *engine) Neighbours() (all []node.Neighbour) {
	e.call(func(now time.Duration) { all = e.node.Neighbours(now) })
	return all
}

// call gives do the node, and wakes the sender if that made something due.
func (e *engine) call(do func(now time.Duration)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.now()
	do(now)
	if e.asleepUntil > 0 && e.node.Deadline(now) < e.asleepUntil {
		e.asleepUntil = 0
		rouse(e.wake)
	}
}

func rouse(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (e *engine) receive(link frameLink) error {
	for {
		frames, err := link.Read()
		if err != nil {
			return err
		}
		e.call(func(now time.Duration) {
			for _, f := range frames {
				e.node.Receive(now, f.Peer, f.Payload)
			}
		})
	}
}

// send turns at least five times a second, and needs the node's lock for each
// turn, so it is what feeds the watchdog.
func (e *engine) send(ctx context.Context) {
	buffers := make([][rawlink.MaxFrame]byte, sendBatch)
	frames := make([]rawlink.Frame, 0, sendBatch)
	timer, alive := time.NewTimer(0), watchdog()
	for ctx.Err() == nil {
		frames, link, rest := e.collect(frames[:0], buffers)
		if alive(e.now()); len(frames) > 0 {
			if err := link.Write(frames); err != nil {
				link.fail(err)
			}
			continue
		}
		timer.Reset(rest)
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-e.wake:
		}
	}
}

// collect returns the frames that are due and their link or, if none is, how long
// to sleep.
func (e *engine) collect(frames []rawlink.Frame, buffers [][rawlink.MaxFrame]byte) ([]rawlink.Frame, *link, time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.now()
	for i := range buffers {
		payload, to := e.node.Next(now, buffers[i][:])
		if payload == nil {
			break
		}
		frames = append(frames, rawlink.Frame{Peer: to, Payload: payload})
	}
	if e.asleepUntil = 0; len(frames) == 0 {
		e.asleepUntil = e.node.Deadline(now)
	}
	return frames, e.link, e.asleepUntil - now
}

// Do implements node.Worker. The node calls it, so the lock is held.
func (e *engine) Do(id node.Lane, work func(), done func(now time.Duration)) {
	l := &e.lanes[id]
	l.jobs = append(l.jobs, job{work, done})
	rouse(l.wake)
}

func (e *engine) work(ctx context.Context, l *lane) {
	var jobs []job
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.wake:
		}
		e.mu.Lock()
		jobs, l.jobs = l.jobs, jobs[:0]
		e.mu.Unlock()
		for _, j := range jobs {
			j.work()
			e.call(j.done)
		}
		clear(jobs)
	}
}
