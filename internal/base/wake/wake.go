// Package wake lets a goroutine sleep until another has work for it.
package wake

import (
	"context"
	"time"
)

// A Signal holds at most one ring, however often it is rung. Receive from it to wait.
type Signal chan struct{}

// NewSignal returns a silent Bell.
func NewSignal() Signal { return make(Signal, 1) }

// Notify never waits.
func (b Signal) Notify() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait waits for a ring, but no longer than d, and reports whether ctx has lasted.
func (b Signal) Wait(ctx context.Context, d time.Duration) bool {
	SleepUnless(ctx, d, b)
	return ctx.Err() == nil
}

// SleepUnless waits for d, and reports whether c cut that short.
func SleepUnless(ctx context.Context, d time.Duration, c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
	case <-time.After(d):
	}
	return false
}

// Sleep waits for d, and reports whether ctx has lasted.
func Sleep(ctx context.Context, d time.Duration) bool { return Signal(nil).Wait(ctx, d) }
