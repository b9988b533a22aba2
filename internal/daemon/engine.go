package daemon

import (
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"broadside/internal/node"
	"broadside/rawlink"
)

// sendBatch is how many frames are made for one system call. They wait behind
// the kernel's queue, so more would delay an acknowledgement.
const sendBatch = 8

// An engine drives a node in real time: one goroutine receives, one sends and
// keeps the node's deadlines, and one works through each lane. They take turns
// at the node under one lock, which nobody holds while waiting.
type engine struct {
	link  *rawlink.Link
	start time.Time
	lanes [node.Lanes]lane
	wake  chan struct{}

	mu   sync.Mutex
	node *node.Node
	// asleepUntil is when the sender will next look of its own accord; 0 while
	// it is awake.
	asleepUntil time.Duration
}

type lane struct {
	jobs []job // guarded by engine.mu
	wake chan struct{}
}

type job struct {
	work func()
	done func(now time.Duration)
}

func newEngine(link *rawlink.Link) *engine {
	e := &engine{link: link, start: time.Now(), wake: make(chan struct{}, 1)}
	for i := range e.lanes {
		e.lanes[i].wake = make(chan struct{}, 1)
	}
	return e
}

// now reads the monotonic clock, so setting the date changes nothing.
func (e *engine) now() time.Duration { return time.Since(e.start) }

func (e *engine) run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { _ = e.link.Close() })()
	for _, loop := range []func(context.Context) error{e.receive, e.send} {
		group.Go(func() error {
			if err := loop(ctx); ctx.Err() == nil {
				return fmt.Errorf("the radio stopped: %w", err)
			}
			return nil
		})
	}
	for i := range e.lanes {
		group.Go(func() error {
			e.work(ctx, &e.lanes[i])
			return nil
		})
	}
	return group.Wait()
}

// call gives do the node, and wakes the sender if that made something due.
func (e *engine) call(do func(now time.Duration)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.now()
	do(now)
	if e.asleepUntil > 0 && e.node.Deadline(now) < e.asleepUntil {
		e.asleepUntil = 0
		signal(e.wake)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (e *engine) receive(context.Context) error {
	for {
		frames, err := e.link.Read()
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

func (e *engine) send(ctx context.Context) error {
	buffers := make([][rawlink.MaxFrame]byte, sendBatch)
	frames := make([]rawlink.Frame, 0, sendBatch)
	timer := time.NewTimer(0)
	for {
		var rest time.Duration
		if frames, rest = e.collect(frames[:0], buffers); len(frames) > 0 {
			if err := e.link.Write(frames); err != nil {
				return err
			}
			continue
		}
		timer.Reset(rest)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timer.C:
		case <-e.wake:
		}
	}
}

// collect returns the frames that are due or, if none is, how long to sleep.
func (e *engine) collect(frames []rawlink.Frame, buffers [][rawlink.MaxFrame]byte) ([]rawlink.Frame, time.Duration) {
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
	return frames, e.asleepUntil - now
}

// Do implements node.Worker. The node calls it, so the lock is held.
func (e *engine) Do(id node.Lane, work func(), done func(now time.Duration)) {
	l := &e.lanes[id]
	l.jobs = append(l.jobs, job{work, done})
	signal(l.wake)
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
