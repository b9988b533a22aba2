package cal

import (
	"context"
	"errors"
	"slices"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode/cal/protocol"
)

const (
	replicatePause = 3 * time.Second
	// retryPause is how long a list stands after a recording in it could not be had.
	retryPause   = 10 * time.Minute
	maxConsumers = 256
)

// A reading is the last list of a consumer that was worked through.
type reading struct {
	edition protocol.Edition
	wishes  int       // depot.wishes at the time
	again   time.Time // zero if nothing was left
	// first is where in the list to go on, so that a recording that breaks every session
	// holds up no other.
	first int
}

// replicate fetches from the other consumers what this one lacks.
func (c *caller) replicate(ctx context.Context) error {
	readings := map[string]reading{}
	round := func() {
		defer c.replicating.Unlock()
		c.visit(ctx, func() bool { return true }, func(consumer string, s protocol.Client) (err error) {
			if len(readings) > maxConsumers {
				clear(readings)
			}
			readings[consumer], err = c.getAll(s, readings[consumer])
			return err
		})
	}
	for going := true; going; going = wake.Sleep(ctx, replicatePause) {
		if c.replicating.TryLock() {
			round()
		}
	}
	return nil
}

func (c *caller) getAll(s protocol.Client, last reading) (reading, error) {
	now := reading{wishes: c.depot.wished()}
	if last.wishes != now.wishes || !last.again.IsZero() && time.Now().After(last.again) {
		last = reading{first: last.first}
	}
	list, edition, err := s.List(last.edition)
	if err != nil || edition == last.edition {
		return last, err
	}
	for n := range list {
		i := (last.first + n) % len(list)
		switch err := c.get(s, list[i]); {
		case err == nil:
		case !isRefusal(err):
			return reading{first: i + 1}, err
		case errors.Is(err, protocol.Busy):
			edition = protocol.Edition{}
		default:
			c.counters.Add("fetches_failed", 1)
			now.again = time.Now().Add(retryPause)
		}
	}
	now.edition = edition
	return now, nil
}

func (c *caller) get(s protocol.Client, r protocol.Recording) error {
	if !c.depot.lacks(r.ID()) || slices.Contains(c.cfg.Deny, r.Producer) {
		return nil
	}
	arrival, err := c.depot.Begin(r)
	if err != nil {
		return err
	}
	defer arrival.Close()
	if err = s.Get(r, arrival); err == nil {
		c.counters.Add("fetched", 1)
	}
	return err
}
