package mode

import (
	"context"
	"errors"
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

// Join is Wait for a Group inside another's goroutine, to which it passes on a panic.
func (g Group) Join() error {
	err := g.Wait()
	if c, ok := errors.AsType[*crash](err); ok {
		panic(c)
	}
	return err
}

// A crash is a panic, caught.
type crash struct {
	value any
	stack []byte
}

func (c *crash) Error() string { return fmt.Sprint("internal fault: ", c.value) }

func guard(work func() error) (err error) {
	defer func() {
		switch value := recover().(type) {
		case nil:
		case *crash:
			err = value
		default:
			err = &crash{value, debug.Stack()}
		}
	}()
	return work()
}
