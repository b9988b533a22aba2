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
	replicateInterval = 3 * time.Second
	// fetchRetryDelay is the wait before a consumer's list is read again, after a recording in it
	// could not be fetched.
	fetchRetryDelay = 10 * time.Minute
	maxConsumers    = 256
)

// A replicationState records how far this depot has got with the list of one other consumer.
type replicationState struct {
	listVersion  protocol.ListVersion
	refetchCount int       // depot.refetchCount when the list was read
	retryAt      time.Time // when to retry the fetches that failed; zero if none failed
	// resumeAt is the index in the list at which to continue. It keeps a recording that breaks
	// every session from blocking the others.
	resumeAt int
}

// replicate regularly fetches the recordings that other consumers have and this one wants.
func (c *client) replicate(ctx context.Context) error {
	states := map[string]replicationState{}
	replicateOnce := func() {
		defer c.replicating.Store(false)
		c.forEachConsumer(ctx, func() bool { return true }, func(consumer string, s protocol.Client) (err error) {
			if len(states) > maxConsumers {
				clear(states)
			}
			states[consumer], err = c.getAll(s, states[consumer])
			return err
		})
	}
	for {
		acquired := c.replicating.CompareAndSwap(false, true)
		if acquired {
			replicateOnce()
		}
		if !wake.Sleep(ctx, replicateInterval) {
			return nil
		}
	}
}

func (c *client) getAll(s protocol.Client, last replicationState) (replicationState, error) {
	current := replicationState{refetchCount: c.depot.refetchGeneration()}
	if last.refetchCount != current.refetchCount || !last.retryAt.IsZero() && time.Now().After(last.retryAt) {
		last = replicationState{resumeAt: last.resumeAt}
	}
	list, listVersion, err := s.List(last.listVersion)
	if err != nil || listVersion == last.listVersion {
		return last, err
	}
	for n := range list {
		i := (last.resumeAt + n) % len(list)
		err := c.get(s, list[i])
		switch {
		case err == nil:
		case !isRefusal(err):
			return replicationState{resumeAt: i + 1}, err
		case errors.Is(err, protocol.Busy):
			listVersion = protocol.ListVersion{}
		default:
			c.counters.Add("fetches_failed", 1)
			current.retryAt = time.Now().Add(fetchRetryDelay)
		}
	}
	current.listVersion = listVersion
	return current, nil
}

func (c *client) get(s protocol.Client, r protocol.Recording) error {
	if !c.depot.wants(r.ID()) || slices.Contains(c.cfg.Deny, r.Producer) {
		return nil
	}
	receiver, err := c.depot.Begin(r)
	if err != nil {
		return err
	}
	defer receiver.Close()
	if err = s.Get(r, receiver); err == nil {
		c.counters.Add("fetched", 1)
	}
	return err
}
