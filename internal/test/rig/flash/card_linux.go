package flash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// An Op is a kind of request to a card.
type Op int

// These are the requests that a card gets.
const (
	Read Op = iota
	Write
	Flush
)

// A Card is a mounted image that logs what is written to it. This process serves the card's
// requests, so it must not mmap the card's files: a page fault would wait for the garbage
// collector, and the collector would wait for the fault.
type Card struct {
	Dir string // where it is mounted

	fuseDir string
	mu      sync.Mutex
	image   Image
	log     Log
	fails   func(Op, []byte) bool
}

// Insert mounts a copy of the image on a new folder.
func Insert(image Image, dir string) (_ *Card, err error) {
	c := &Card{Dir: dir, image: image.clone(), log: Log{first: image}}
	if c.fuseDir, err = os.MkdirTemp("", "flash"); err != nil {
		return nil, err
	}
	root := &fs.Inode{}
	_, err = fs.Mount(c.fuseDir, root, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true, DisableXAttrs: true, DisableSplice: true, MaxWrite: 1 << 20},
		OnAdd: func(ctx context.Context) {
			root.AddChild("card", root.NewPersistentInode(ctx, &device{card: c}, fs.StableAttr{}), false)
		},
	})
	if err != nil {
		return nil, fmt.Errorf("flash: mount with /dev/fuse: %w", err)
	}
	if err := mount(filepath.Join(c.fuseDir, "card"), dir); err != nil {
		return nil, errors.Join(err, c.release())
	}
	return c, nil
}

// Eject unmounts the card.
func (c *Card) Eject() error { return errors.Join(unmount(c.Dir), c.release()) }

// release detaches the FUSE mount. The server ends later, when the loop device closes its file.
func (c *Card) release() error {
	return errors.Join(syscall.Unmount(c.fuseDir, syscall.MNT_DETACH), os.Remove(c.fuseDir))
}

// Remount changes the mount's options, such as to "ro".
func (c *Card) Remount(options string) error { return run("mount", "-o", "remount,"+options, c.Dir) }

// Log returns the writes and flushes so far, except those that failed.
func (c *Card) Log() Log {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.log
}

// Fail makes a request fail whenever fails returns true for it. Calls to fails come one at a
// time. With nil, the card works again.
//
// FUSE splits a write of over 1 MiB. If only a later piece fails, the loop device treats the
// short write as a success.
func (c *Card) Fail(fails func(op Op, data []byte) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fails = fails
}

func (c *Card) serve(op Op, offset int64, data []byte) syscall.Errno {
	c.mu.Lock()
	defer c.mu.Unlock()
	if op == Read {
		c.image.read(offset, data)
	}
	if c.fails != nil && c.fails(op, data) {
		return syscall.EIO
	}
	if op != Read {
		r := request{offset, bytes.Clone(data)}
		c.log.requests = append(c.log.requests, r)
		for _, piece := range r.pieces() {
			c.image.write(piece.offset, piece.data)
		}
	}
	return 0
}

// A device is the file behind the loop device. The loop device turns a flush into an fsync of this file.
type device struct {
	fs.Inode
	card *Card
}

func (d *device) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, uint64(d.card.image.size)
	return 0
}

func (d *device) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

func (d *device) Read(_ context.Context, _ fs.FileHandle, into []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	errno := d.card.serve(Read, offset, into)
	if errno != 0 {
		return nil, errno
	}
	return fuse.ReadResultData(into), 0
}

func (d *device) Write(_ context.Context, _ fs.FileHandle, data []byte, offset int64) (uint32, syscall.Errno) {
	return uint32(len(data)), d.card.serve(Write, offset, data)
}

func (d *device) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	return d.card.serve(Flush, 0, nil)
}
