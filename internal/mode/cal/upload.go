package cal

import (
	"context"
	"errors"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/mode/cal/protocol"
)

// upload sends the waiting recordings to consumers, until ctx ends. While none are waiting, it
// causes no network traffic.
func (c *client) upload(ctx context.Context) error {
	for wake.Sleep(ctx, 200*time.Millisecond) {
		if !c.outbox.hasWork() {
			continue
		}
		acquired := c.uploading.CompareAndSwap(false, true)
		if acquired {
			func() {
				defer c.uploading.Store(false)
				c.forEachConsumer(ctx, c.outbox.hasWork, c.putAll)
			}()
		}
	}
	return nil
}

func (c *client) putAll(consumer string, s protocol.Client) error {
	for _, it := range c.outbox.waiting(consumer) {
		err := c.put(s, it)
		switch {
		case err == nil:
			c.counters.Add("uploaded", 1)
			c.log.Info("recording handed over", "name", it.Name, "size", it.Size, "consumer", consumer)
		case errors.Is(err, errGone):
		case errors.Is(err, protocol.ErrStopped):
			c.outbox.recordResult(it, consumer, err)
			return err
		case !isRefusal(err):
			return err
		default:
			c.counters.Add("uploads_refused", 1)
		}
		c.outbox.recordResult(it, consumer, err)
	}
	return nil
}

func (c *client) put(s protocol.Client, it *item) error {
	f, err := c.outbox.open(it)
	if err != nil {
		return errGone
	}
	defer f.Close()
	return s.Put(it.recording(), f, it.sent.Store)
}
