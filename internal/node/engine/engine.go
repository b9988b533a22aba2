// Package engine drives a node in real time. It supplies the clock and the goroutines
// that the node does without, and knows nothing of what carries the frames.
package engine

import (
	"context"
	"sync"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/node/lane"
	"broadside/internal/status"
	"broadside/rawlink"
)

// sendBatch is how many frames are made for one system call. They wait behind
// the kernel's queue, so more would delay an acknowledgement.
const sendBatch = 8

// An Engine is a node at work: one goroutine receives, one sends and
// keeps the node's deadlines, and one works through each lane. They take turns
// at the node under one lock, which nobody holds while waiting. All but the
// receiver go on while there is no radio.
type Engine struct {
	start time.Time
	lanes [lane.Count]queue
	wake  wake.Signal

	mu   sync.Mutex
	node *node.Node
	link *link // nil while there is no radio
	// asleepUntil is when the sender will next look of its own accord; 0 while
	// it is awake.
	asleepUntil time.Duration
}

// A Link carries frames, as a rawlink.Link does.
type Link interface {
	Addr() rawlink.Addr
	MTU() int
	Read() ([]rawlink.Frame, error)
	Write([]rawlink.Frame) error
	Close() error
}

type link struct {
	Link
	fail context.CancelCauseFunc
}

type queue struct {
	jobs []job // guarded by Engine.mu
	wake wake.Signal
}

type job struct {
	work func()
	done func(now time.Duration)
}

// New makes a node, whose Worker it is.
func New(cfg node.Config) *Engine {
	e := &Engine{start: time.Now(), wake: wake.NewSignal()}
	for i := range e.lanes {
		e.lanes[i].wake = wake.NewSignal()
	}
	cfg.Worker = e
	e.node = node.New(cfg)
	return e
}

// Now reads the monotonic clock, so setting the date changes nothing.
func (e *Engine) Now() time.Duration { return time.Since(e.start) }

// Loops returns what has to run, each on a goroutine, until its context ends. alive
// is called at least five times a second, unless the node hangs.
func (e *Engine) Loops(alive func(now time.Duration)) []func(context.Context) {
	loops := []func(context.Context){func(ctx context.Context) { e.send(ctx, alive) }}
	for i := range e.lanes {
		loops = append(loops, func(ctx context.Context) { e.work(ctx, &e.lanes[i]) })
	}
	return loops
}

// RunLink gives the node a link, until that fails or ctx ends. It closes the link.
func (e *Engine) RunLink(ctx context.Context, raw Link) error {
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

// Neighbours returns the peers in range.
func (e *Engine) Neighbours() (all []node.Neighbour) {
	e.call(func(now time.Duration) { all = e.node.Neighbours(now) })
	return all
}

// Report returns the node's present state.
func (e *Engine) Report() (r node.Report) {
	e.call(func(now time.Duration) { r = e.node.Report(now) })
	return r
}

// Health returns the node's warnings.
func (e *Engine) Health() (all []status.Warning) {
	e.call(func(time.Duration) { all = e.node.Health() })
	return all
}

// Reconfigure gives the node its subscriptions afresh.
func (e *Engine) Reconfigure(subscribe pattern.List) {
	e.call(func(now time.Duration) { e.node.Reconfigure(now, subscribe) })
}

// Wake says that a peer which was congested no longer is.
func (e *Engine) Wake() { e.wake.Notify() }

// call gives do the node, and wakes the sender if that made something due.
func (e *Engine) call(do func(now time.Duration)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.Now()
	do(now)
	if e.asleepUntil > 0 && e.node.Deadline(now) < e.asleepUntil {
		e.asleepUntil = 0
		e.wake.Notify()
	}
}

func (e *Engine) receive(link Link) error {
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

func (e *Engine) send(ctx context.Context, alive func(time.Duration)) {
	buffers := make([][rawlink.MaxFrame]byte, sendBatch)
	frames := make([]rawlink.Frame, 0, sendBatch)
	timer := time.NewTimer(0)
	for ctx.Err() == nil {
		frames, link, rest := e.collect(frames[:0], buffers)
		alive(e.Now())
		if len(frames) > 0 {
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
func (e *Engine) collect(frames []rawlink.Frame, buffers [][rawlink.MaxFrame]byte) ([]rawlink.Frame, *link, time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.Now()
	for i := range buffers {
		payload, to := e.node.Next(now, buffers[i][:])
		if payload == nil {
			break
		}
		frames = append(frames, rawlink.Frame{Peer: to, Payload: payload})
	}
	e.asleepUntil = 0
	if len(frames) == 0 {
		e.asleepUntil = e.node.Deadline(now)
	}
	return frames, e.link, e.asleepUntil - now
}

// Do implements lane.Worker. The node calls it, so the lock is held.
func (e *Engine) Do(id lane.Lane, work func(), done func(now time.Duration)) {
	l := &e.lanes[id]
	l.jobs = append(l.jobs, job{work, done})
	l.wake.Notify()
}

func (e *Engine) work(ctx context.Context, l *queue) {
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
