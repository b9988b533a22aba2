package driver

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Watch gives a value soon after any interface or rfkill switch has appeared,
// changed or gone, until ctx ends. Changes that come together give one. It leaves
// out what it has no right to watch, so look now and then as well. The channel is
// never closed.
func Watch(ctx context.Context) <-chan struct{} {
	changes := make(chan struct{}, 1)
	follow := func(source io.Closer, next func() error) {
		context.AfterFunc(ctx, func() { _ = source.Close() })
		// ENOBUFS says that changes were lost.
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
