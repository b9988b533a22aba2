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

// record has the body stored as the client reads it.
func (s *Switch) record(r *http.Request, response *http.Response, e *cache.Entry) error {
	spool, err := s.Cache.Spool()
	if err != nil {
		return err
	}
	response.Body = &recorder{ReadCloser: response.Body, spool: spool, entry: e, hash: sha256.New(), failed: func(why error) {
		s.notStored(r, why)
		s.forget(e.URL) // an earlier copy is out of date
	}}
	return nil
}

// A recorder stores a body once it has been read to its end. Its own faults never reach the reader.
type recorder struct {
	io.ReadCloser
	spool  *cache.Spool // nil once it is done
	entry  *cache.Entry
	hash   hash.Hash
	failed func(error)
}

func (c *recorder) Read(b []byte) (int, error) {
	n, err := c.ReadCloser.Read(b)
	if c.spool == nil {
		return n, err
	}
	why := c.write(b[:n])
	if why == nil && err == io.EOF {
		c.entry.SHA256 = fmt.Sprintf("%x", c.hash.Sum(nil))
		why = c.spool.Commit(c.entry)
	}
	if why != nil {
		c.failed(why)
	}
	if why != nil || err != nil {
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
