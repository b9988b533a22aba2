package netmgr

import (
	"errors"
	"fmt"
	"net"
)

// The control sockets of a dhcpcd that looks after every card, as on Raspberry Pi
// OS before Bookworm: up to release 8, and from 9 on.
var dhcpcdSockets = []string{"/run/dhcpcd.sock", "/run/dhcpcd/sock"}

// FromDhcpcd makes dhcpcd let go of a card, until that or the card comes back.
// The package's hook asks for it again then.
func FromDhcpcd(name string) error { return tellDhcpcd("--release", name) }

// tellDhcpcd sends a command line as dhcpcd's own command does. That would start a
// daemon if there were none, and in 9.4 does not find one to release a single card.
func tellDhcpcd(flag, name string) error {
	for _, socket := range dhcpcdSockets {
		if conn, err := net.DialTimeout("unix", socket, patience); err == nil {
			_, err = fmt.Fprintf(conn, "dhcpcd\x00%s\x00%s\x00", flag, name)
			return errors.Join(err, conn.Close())
		}
	}
	return nil
}
