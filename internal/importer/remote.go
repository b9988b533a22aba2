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

	"broadside/internal/repo"
)

// Remote is Import into the store of a daemon that runs ServeRemote at the
// other end of conn. The daemon can read only the repository's own files
// through it. If conn is an io.Closer, it is closed when ctx ends.
func Remote(ctx context.Context, conn io.ReadWriter, src Source, progress func(Progress)) (Report, error) {
	defer closeWhenDone(ctx, conn)()
	c := &client{wire: wire{conn: conn}, src: src, progress: progress, files: map[uint32]File{}}
	defer func() {
		for handle := range c.files {
			c.close(handle)
		}
	}()
	for c.result == nil {
		err := c.step()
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

type client struct {
	wire
	src      Source
	progress func(Progress)
	files    map[uint32]File
	buf      []byte
	result   *result
}

// step handles one message.
func (c *client) step() error {
	k, body, err := c.receive(maxBody)
	switch {
	case err != nil:
		return err
	case k == kindRead && len(body) > readSize:
		be := binary.BigEndian
		return c.answer(be.Uint32(body), string(body[readSize:]), int64(be.Uint64(body[4:])), be.Uint32(body[12:]))
	case k == kindClose && len(body) == 4:
		c.close(binary.BigEndian.Uint32(body))
		return nil
	case k == kindProgress:
		var p Progress
		if err = json.Unmarshal(body, &p); err == nil && c.progress != nil {
			c.progress(p)
		}
		return err
	case k == kindResult:
		return json.Unmarshal(body, &c.result)
	}
	return fmt.Errorf("unexpected message %q: restart the daemon if Broadside has been upgraded", k)
}

func (c *client) answer(handle uint32, name string, off int64, size uint32) error {
	if !repo.IsName(name) || off < 0 || size > maxRead || c.files[handle] == nil && len(c.files) >= maxHandles {
		return fmt.Errorf("refused its request for %d bytes of %.200q", size, name)
	}
	data, err := c.read(handle, name, off, int(size))
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return c.send(kindData, data)
	case errors.Is(err, fs.ErrNotExist):
		return c.send(kindMissing, nil)
	}
	return c.send(kindError, []byte(clip(err)))
}

func (c *client) read(handle uint32, name string, off int64, size int) ([]byte, error) {
	if c.files[handle] == nil {
		f, err := c.src.Open(name)
		if err != nil {
			return nil, err
		}
		c.files[handle] = f
	}
	c.buf = slices.Grow(c.buf[:0], size)
	n, err := c.files[handle].ReadAt(c.buf[:size], off)
	return c.buf[:n], err
}

func (c *client) close(handle uint32) {
	if f := c.files[handle]; f != nil {
		_ = f.Close()
		delete(c.files, handle)
	}
}
