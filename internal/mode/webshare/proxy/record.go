package proxy

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"

	"broadside/internal/mode/webshare/cache"
	"broadside/internal/mode/webshare/group"
)

// storeWhileReading arranges for the response's body to be stored in the cache as the client reads
// it.
func (t *Transport) storeWhileReading(r *http.Request, response *http.Response, e *cache.Entry) error {
	spool, err := t.Cache.Spool()
	if err != nil {
		return err
	}
	response.Body = &recorder{ReadCloser: response.Body, spool: spool, entry: e, hash: sha256.New(), failed: func(reason error) {
		t.notStored(r, reason)
		t.forget(e.URL) // any earlier copy is out of date
	}}
	return nil
}

// A recorder stores a body once it has been read to its end. A failure to store the body never
// affects the reader.
type recorder struct {
	io.ReadCloser
	spool  *cache.Spool // nil once the body has been stored or discarded
	entry  *cache.Entry
	hash   hash.Hash
	failed func(error)
}

func (c *recorder) Read(b []byte) (int, error) {
	n, err := c.ReadCloser.Read(b)
	if c.spool == nil {
		return n, err
	}
	reason := c.write(b[:n])
	if reason == nil && err == io.EOF {
		c.entry.SHA256 = fmt.Sprintf("%x", c.hash.Sum(nil))
		reason = c.spool.Commit(c.entry)
	}
	if reason != nil {
		c.failed(reason)
	}
	if reason != nil || err != nil {
		c.stop()
	}
	return n, err
}

func (c *recorder) write(b []byte) error {
	c.entry.Size += int64(len(b))
	if c.entry.Size > group.MaxBody {
		return errors.New("it is too large for the protocol")
	}
	if err := c.spool.Reserve(c.entry.Size); err != nil {
		return err
	}
	_, err := io.MultiWriter(c.spool, c.hash).Write(b)
	return err
}

func (c *recorder) stop() {
	if c.spool != nil {
		c.spool.Discard()
		c.spool = nil
	}
}

func (c *recorder) Close() error {
	c.stop()
	return c.ReadCloser.Close()
}
