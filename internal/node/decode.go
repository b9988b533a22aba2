package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"broadside/certs"
	"broadside/filestore"
)

// A decoder has the store turn encodings into files, one at a time.
type decoder struct {
	running bool
	again   time.Duration // after a failure
}

func (n *Node) decodeIfDue(now time.Duration) {
	if now >= n.decoder.again {
		n.decode()
	}
}

func (n *Node) decode() {
	d := &n.decoder
	if d.running || !n.cfg.Store.Undecoded() {
		return
	}
	d.running = true
	var result filestore.Decoded
	var err error
	n.cfg.Worker.Do(laneDecode, func() { result, err = n.cfg.Store.Decode(cmp.Or(n.cfg.Context, context.Background())) }, func(now time.Duration) {
		d.running = false
		switch c := result.Certificate; {
		case errors.Is(err, filestore.ErrUndecodable):
			n.counters.Dropped["undecodable"]++
			n.cfg.Log.Warn("a file will be fetched in another form", "error", err)
			n.refresh(now)
			n.search(now, []certs.FileID{c.FileID()})
		case err != nil:
			d.again = now + retryInterval
			if !errors.Is(err, filestore.ErrNoRoom) && !errors.Is(err, context.Canceled) {
				n.storeFailed(err)
			}
		case c != nil:
			n.bytes.Saved += c.Size - min(c.Size, c.BlobOf(result.Form).Size)
			n.commits.hasten(c, len(n.fetches) == 0)
		}
		n.decodeIfDue(now)
	})
}
