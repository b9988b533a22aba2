// Package wake lets a goroutine sleep until another has work for it.
package wake

import (
	"context"
	"time"
)

// A Bell holds at most one ring, however often it is rung. Receive from it to wait.
type Bell chan struct{}

// NewBell returns a silent Bell.
func NewBell() Bell { return make(Bell, 1) }

// Ring never waits.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait waits for a ring, but no longer than d, and reports whether ctx has lasted.
func (b Bell) Wait(ctx context.Context, d time.Duration) bool {
	Early(ctx, d, b)
	return ctx.Err() == nil
}

// Early waits for d, and reports whether c cut that short.
func Early(ctx context.Context, d time.Duration, c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
	case <-time.After(d):
	}
	return false
}

// Sleep waits for d, and reports whether ctx has lasted.
func Sleep(ctx context.Context, d time.Duration) bool { return Bell(nil).Wait(ctx, d) }
