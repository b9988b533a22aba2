// Package engine runs a node in real time. A node has no clock and no goroutines, so the
// engine supplies them. It opens no socket, and does not know what carries the frames.
package engine

import (
	"context"
	"sync"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/content/pattern"
	"broadside/internal/node"
	"broadside/internal/node/workqueue"
	"broadside/internal/status"
	"broadside/rawlink"
)

// sendBatch is how many frames are made for one system call. These frames wait until the
// kernel's queue has room, so a larger batch would delay the next acknowledgement.
const sendBatch = 8

// An Engine runs one node on several goroutines:
//
//   - The receive loop passes incoming frames to the node. It runs only while there is a link.
//   - The send loop sends the node's frames, and calls the node at each of its deadlines.
//   - One loop for each work queue runs its jobs.
//
// A goroutine must hold mu to call the node, and never waits for anything while it holds mu.
type Engine struct {
	start      time.Time
	queues     [workqueue.Count]jobQueue
	wakeSender wake.Signal

	mu   sync.Mutex
	node *node.Node
	link *activeLink // nil while there is no radio
	// asleepUntil is when the send loop's timer will wake it. It is 0 while that loop is awake.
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

// An activeLink is the link that RunLink is running. A call of fail makes RunLink return.
type activeLink struct {
	Link
	fail context.CancelCauseFunc
}

// A jobQueue holds the jobs that wait in one work queue.
type jobQueue struct {
	jobs []job // guarded by Engine.mu
	wake wake.Signal
}

type job struct {
	work func()
	done func(now time.Duration)
}

// New makes a node and returns the engine that runs it. The engine takes the place of cfg.Worker.
func New(cfg node.Config) *Engine {
	e := &Engine{start: time.Now(), wakeSender: wake.NewSignal()}
	for i := range e.queues {
		e.queues[i].wake = wake.NewSignal()
	}
	cfg.Worker = e
	e.node = node.New(cfg)
	return e
}

// Now returns the time since New. It reads the monotonic clock, so setting the date does not
// affect it.
func (e *Engine) Now() time.Duration { return time.Since(e.start) }

// Loops returns the send loop and the work queues' loops. The caller must run each on its own
// goroutine, and each returns when its context ends. The send loop calls alive at least five
// times a second, unless the node hangs.
func (e *Engine) Loops(alive func(now time.Duration)) []func(context.Context) {
	loops := []func(context.Context){func(ctx context.Context) { e.sendLoop(ctx, alive) }}
	for i := range e.queues {
		loops = append(loops, func(ctx context.Context) { e.queueLoop(ctx, &e.queues[i]) })
	}
	return loops
}

// RunLink lets the node use a link until the link fails or ctx ends, and then closes the link.
// It returns the link's error, or nil if ctx has ended.
func (e *Engine) RunLink(ctx context.Context, link Link) error {
	linkCtx, fail := context.WithCancelCause(ctx)
	closed := make(chan struct{})
	context.AfterFunc(linkCtx, func() {
		_ = link.Close() // This only has to interrupt Read, so its error does not matter.
		close(closed)
	})
	e.withLock(func(now time.Duration) {
		e.link = &activeLink{link, fail}
		e.node.SetRadio(now, link.Addr(), link.MTU())
	})
	err := e.receiveLoop(link)
	fail(err)
	<-closed
	e.withLock(func(now time.Duration) {
		e.link = nil
		e.node.SetRadio(now, rawlink.Addr{}, 0)
	})
	if ctx.Err() == nil {
		return context.Cause(linkCtx)
	}
	return nil
}

// Neighbours returns the peers in range.
func (e *Engine) Neighbours() (all []node.Neighbour) {
	e.withLock(func(now time.Duration) { all = e.node.Neighbours(now) })
	return all
}

// Report returns the node's present state.
func (e *Engine) Report() (r node.Report) {
	e.withLock(func(now time.Duration) { r = e.node.Report(now) })
	return r
}

// Health returns the node's warnings.
func (e *Engine) Health() (all []status.Warning) {
	e.withLock(func(time.Duration) { all = e.node.Health() })
	return all
}

// Reconfigure replaces the node's subscriptions, and has it work out again which files it wants.
func (e *Engine) Reconfigure(subscribe pattern.List) {
	e.withLock(func(now time.Duration) { e.node.Reconfigure(now, subscribe) })
}

// Wake wakes the send loop. Call it when the link to a peer is no longer congested.
func (e *Engine) Wake() { e.wakeSender.Notify() }

// withLock calls do while it holds the lock on the node. If do has brought the node's deadline
// forward, it wakes the send loop.
func (e *Engine) withLock(do func(now time.Duration)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now := e.Now()
	do(now)
	if e.asleepUntil > 0 && e.node.Deadline(now) < e.asleepUntil {
		e.asleepUntil = 0
		e.wakeSender.Notify()
	}
}

func (e *Engine) receiveLoop(link Link) error {
	for {
		frames, err := link.Read()
		if err != nil {
			return err
		}
		e.withLock(func(now time.Duration) {
			for _, f := range frames {
				e.node.Receive(now, f.Peer, f.Payload)
			}
		})
	}
}

func (e *Engine) sendLoop(ctx context.Context, alive func(time.Duration)) {
	buffers := make([][rawlink.MaxFrame]byte, sendBatch)
	frames := make([]rawlink.Frame, 0, sendBatch)
	timer := time.NewTimer(0)
	for ctx.Err() == nil {
		frames, link, sleep := e.collectFrames(frames[:0], buffers)
		alive(e.Now())
		if len(frames) > 0 {
			if err := link.Write(frames); err != nil {
				link.fail(err)
			}
			continue
		}
		timer.Reset(sleep)
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-e.wakeSender:
		}
	}
}

// collectFrames returns the frames that are due, and the link to send them on. If no frame is
// due, the last result says how long the send loop may sleep.
func (e *Engine) collectFrames(frames []rawlink.Frame, buffers [][rawlink.MaxFrame]byte) ([]rawlink.Frame, *activeLink, time.Duration) {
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

// Do implements workqueue.Worker. Only the node calls it, so the caller holds the lock.
func (e *Engine) Do(id workqueue.ID, work func(), done func(now time.Duration)) {
	queue := &e.queues[id]
	queue.jobs = append(queue.jobs, job{work, done})
	queue.wake.Notify()
}

func (e *Engine) queueLoop(ctx context.Context, queue *jobQueue) {
	var jobs []job
	for {
		select {
		case <-ctx.Done():
			return
		case <-queue.wake:
		}
		e.mu.Lock()
		jobs, queue.jobs = queue.jobs, jobs[:0]
		e.mu.Unlock()
		for _, j := range jobs {
			j.work()
			e.withLock(j.done)
		}
		clear(jobs)
	}
}
