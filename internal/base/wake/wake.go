// Package wake lets a goroutine sleep until another has work for it. It starts no goroutine of
// its own.
package wake

import (
	"context"
	"time"
)

// A Signal wakes a goroutine that receives from it. It holds at most one pending notification,
// so several calls of Notify may cause only one wake-up.
type Signal chan struct{}

// NewSignal returns a Signal with no pending notification.
func NewSignal() Signal { return make(Signal, 1) }

// Notify wakes the receiver, or makes its next receive return at once. It never blocks.
func (s Signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait blocks until s is notified, d has passed or ctx ends. It returns false if ctx has
// ended.
func (s Signal) Wait(ctx context.Context, d time.Duration) bool {
	SleepUnless(ctx, d, s)
	return ctx.Err() == nil
}

// SleepUnless blocks until it receives from c, d has passed or ctx ends. It returns true only
// if it received from c.
func SleepUnless(ctx context.Context, d time.Duration, c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
	case <-time.After(d):
	}
	return false
}

// Sleep blocks until d has passed or ctx ends. It returns false if ctx has ended.
func Sleep(ctx context.Context, d time.Duration) bool { return Signal(nil).Wait(ctx, d) }
