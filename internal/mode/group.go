package mode

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"golang.org/x/sync/errgroup"
)

// A Group is a set of goroutines that end together. The first error or panic cancels their context.
type Group struct{ group *errgroup.Group }

// NewGroup returns a Group and the context for its goroutines.
func NewGroup(ctx context.Context) (Group, context.Context) {
	group, ctx := errgroup.WithContext(ctx)
	return Group{group}, ctx
}

// Go runs work in a new goroutine. If work panics, the panic becomes its error.
func (g Group) Go(work func() error) { g.group.Go(func() error { return catchPanic(work) }) }

// Wait returns the first error, once all the goroutines have ended.
func (g Group) Wait() error { return g.group.Wait() }

// WaitAndRepanic is like Wait, but panics again if one of the goroutines panicked. Use it for a
// Group that runs inside a goroutine of another Group, so that the outer Group sees the panic.
func (g Group) WaitAndRepanic() error {
	err := g.Wait()
	if c, ok := errors.AsType[*panicError](err); ok {
		panic(c)
	}
	return err
}

// A panicError is a recovered panic.
type panicError struct {
	value any
	stack []byte
}

func (c *panicError) Error() string { return fmt.Sprint("internal fault: ", c.value) }

func catchPanic(work func() error) (err error) {
	defer func() {
		switch value := recover().(type) {
		case nil:
		case *panicError:
			err = value
		default:
			err = &panicError{value, debug.Stack()}
		}
	}()
	return work()
}
