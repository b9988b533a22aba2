//go:build !linux

package mode

import (
	"errors"
	"net"
)

func bindToDevice(uintptr, string) error { return errors.New("the IP modes need Linux") }

// KeepQueueShort does nothing on systems other than Linux.
func KeepQueueShort(net.Conn) {}
