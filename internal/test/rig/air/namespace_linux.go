package air

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// newNamespace makes a namespace whose links will have no IPv6, and so send
// nothing unasked.
func newNamespace() (*namespace, error) {
	ns := new(namespace)
	err := visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() error {
		err := os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0o600)
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			ns.file, err = os.Open(threadNamespace)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("air: make a network namespace (this needs root): %w", err)
	}
	return ns, nil
}

// do runs fn with the calling thread in the namespace.
func (ns *namespace) do(fn func() error) error {
	return visit(func() error { return enter(ns.file) }, fn)
}

// visit brings the thread home however fn ends, t.Fatal included. A thread that
// cannot come home stays locked, so that no other goroutine runs on it.
func visit(leave, fn func() error) (err error) {
	runtime.LockOSThread()
	home, err := os.Open(threadNamespace)
	if err == nil {
		defer home.Close()
		err = leave()
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if stuck := enter(home); stuck != nil {
			err = errors.Join(err, stuck)
			return
		}
		runtime.UnlockOSThread()
	}()
	return fn()
}

func enter(namespace *os.File) error {
	raw, err := namespace.SyscallConn()
	if err != nil {
		return err
	}
	if raw.Control(func(fd uintptr) { err = unix.Setns(int(fd), unix.CLONE_NEWNET) }) != nil {
		return errClosed
	}
	return os.NewSyscallError("setns", err)
}

// openTap makes a link whose outgoing frames are read from the returned file,
// with their checksums filled in. The link goes when the file is closed.
func (ns *namespace) openTap(link string) (tap *os.File, err error) {
	err = ns.do(func() error {
		request, err := unix.NewIfreq(link)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		tap = os.NewFile(uintptr(fd), link)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("air: make a tap with /dev/net/tun: %w", err)
	}
	return tap, nil
}
