package driver

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Watch returns a channel that receives a value soon after any interface or rfkill switch
// appears, changes or disappears, until ctx ends. Several changes close together may give
// only one value. Watch silently skips what it has no permission to watch, so the caller
// should also poll. The channel is never closed.
func Watch(ctx context.Context) <-chan struct{} {
	changes := make(chan struct{}, 1)
	follow := func(source io.Closer, next func() error) {
		context.AfterFunc(ctx, func() { _ = source.Close() })
		// ENOBUFS means that notifications were lost, so something has changed.
		for err := next(); err == nil || errors.Is(err, unix.ENOBUFS); err = next() {
			select {
			case changes <- struct{}{}:
			default:
			}
		}
	}
	if links, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_LINK}); err == nil {
		go follow(links, func() error {
			_, err := links.Receive()
			return err
		})
	}
	if switches, err := os.OpenFile(rfkillDevice, os.O_RDONLY|unix.O_NONBLOCK, 0); err == nil {
		go follow(switches, func() error {
			_, err := switches.Read(make([]byte, 8))
			return err
		})
	}
	return changes
}
