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

// newNamespace makes a namespace with IPv6 turned off, so that its links send nothing by themselves.
func newNamespace() (*namespace, error) {
	ns := new(namespace)
	err := switchAndRun(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() error {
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
	return switchAndRun(func() error { return enter(ns.file) }, fn)
}

// switchAndRun calls switchNamespace and then fn on a locked thread. It returns the thread
// to its original namespace however fn ends, even by t.Fatal. A thread that cannot return
// stays locked, so that no other goroutine runs on it.
func switchAndRun(switchNamespace, fn func() error) (err error) {
	runtime.LockOSThread()
	original, err := os.Open(threadNamespace)
	if err == nil {
		defer original.Close()
		err = switchNamespace()
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if returnErr := enter(original); returnErr != nil {
			err = errors.Join(err, returnErr)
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
	controlErr := raw.Control(func(fd uintptr) { err = unix.Setns(int(fd), unix.CLONE_NEWNET) })
	if controlErr != nil {
		return errClosed
	}
	return os.NewSyscallError("setns", err)
}

// openTap makes a link whose outgoing frames can be read from the returned file, with their
// checksums filled in. Closing the file removes the link.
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
