package mode

import (
	"context"
	"fmt"
	"runtime/debug"

	"golang.org/x/sync/errgroup"
)

// A Group is goroutines that end together. The first error or panic ends its context.
type Group struct{ group *errgroup.Group }

// NewGroup returns a Group and the context for its goroutines.
func NewGroup(ctx context.Context) (Group, context.Context) {
	group, ctx := errgroup.WithContext(ctx)
	return Group{group}, ctx
}

// Go starts work.
func (g Group) Go(work func() error) { g.group.Go(func() error { return guard(work) }) }

// Wait returns the first error, once all the goroutines have ended.
func (g Group) Wait() error { return g.group.Wait() }

// A crash is a panic, caught.
type crash struct {
	value any
	stack []byte
}

func (c *crash) Error() string { return fmt.Sprint("internal fault: ", c.value) }

func guard(work func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = &crash{value, debug.Stack()}
		}
	}()
	return work()
}
