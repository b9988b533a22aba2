package importer

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"broadside/internal/content/importer/web"
	"broadside/internal/content/repo"
)

// Remote imports src into the store of a daemon, which runs ServeRemote at the other end of conn.
// The daemon can read only the repository's own files through conn. If conn is an io.Closer, it is
// closed when ctx ends.
func Remote(ctx context.Context, conn io.ReadWriter, src Source, progress func(Progress)) (Report, error) {
	defer closeWhenDone(ctx, conn)()
	c := &client{messageConn: messageConn{conn: conn}, src: src, progress: progress, files: map[uint32]File{}}
	defer func() {
		for handle := range c.files {
			c.close(handle)
		}
	}()
	for c.result == nil {
		err := c.handleMessage()
		if ctx.Err() != nil {
			return Report{}, context.Cause(ctx)
		} else if err != nil {
			return Report{}, fmt.Errorf("the connection to the daemon failed: %w\nSee its log, and import again: what has arrived is kept", err)
		}
	}
	if c.result.Error != "" {
		return c.result.Report, errors.New(c.result.Error)
	}
	return c.result.Report, nil
}

// A client is the Remote end of the connection. It answers the daemon's read requests.
type client struct {
	messageConn
	src      Source
	progress func(Progress)
	files    map[uint32]File
	buf      []byte
	result   *result
}

// handleMessage receives one message from the daemon and acts on it.
func (c *client) handleMessage() error {
	k, body, err := c.receive(maxBody)
	switch {
	case err != nil:
		return err
	case k == kindRead && len(body) > readSize:
		be := binary.BigEndian
		return c.answer(readRequest{
			handle: be.Uint32(body), off: int64(be.Uint64(body[4:])), size: be.Uint32(body[12:]),
			until: int64(be.Uint64(body[16:])), name: string(body[readSize:]),
		})
	case k == kindClose && len(body) == 4:
		c.close(binary.BigEndian.Uint32(body))
		return nil
	case k == kindProgress:
		var p Progress
		err = json.Unmarshal(body, &p)
		if err == nil && c.progress != nil {
			c.progress(p)
		}
		return err
	case k == kindResult:
		return json.Unmarshal(body, &c.result)
	}
	return fmt.Errorf("unexpected message %q: restart the daemon if Broadside has been upgraded", k)
}

type readRequest struct {
	handle, size uint32
	off, until   int64
	name         string
}

func (c *client) answer(r readRequest) error {
	if !repo.IsName(r.name) || r.off < 0 || r.size > maxRead || c.files[r.handle] == nil && len(c.files) >= maxHandles {
		return fmt.Errorf("refused its request for %d bytes of %.200q", r.size, r.name)
	}
	data, err := c.read(r)
	switch cause, isWeb := errors.AsType[*web.Error](err); {
	case err == nil || errors.Is(err, io.EOF):
		return c.send(kindData, data)
	case isWeb:
		body, _ := json.Marshal(cause) // this cannot fail, because cause has only text and numbers
		return c.send(kindWeb, body)
	case errors.Is(err, fs.ErrNotExist):
		return c.send(kindMissing, nil)
	}
	return c.send(kindError, []byte(errorText(err)))
}

func (c *client) read(r readRequest) ([]byte, error) {
	if c.files[r.handle] == nil {
		f, err := c.src.Open(r.name)
		if err != nil {
			return nil, err
		}
		c.files[r.handle] = f
	}
	expectUntil(c.files[r.handle], r.until)
	c.buf = slices.Grow(c.buf[:0], int(r.size))
	n, err := c.files[r.handle].ReadAt(c.buf[:r.size], r.off)
	return c.buf[:n], err
}

func (c *client) close(handle uint32) {
	if f := c.files[handle]; f != nil {
		_ = f.Close()
		delete(c.files, handle)
	}
}
