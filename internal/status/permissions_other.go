//go:build !linux

package status

import "net"

// mayChange refuses everyone: the daemon runs only on Linux.
func mayChange(net.Conn) bool { return false }
