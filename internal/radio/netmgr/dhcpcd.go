package netmgr

import (
	"errors"
	"fmt"
	"net"
)

// dhcpcdSockets are the control sockets of a dhcpcd that manages every card, as on
// Raspberry Pi OS before Bookworm. The first path is for dhcpcd up to release 8, and the
// second for release 9 and later.
var dhcpcdSockets = []string{"/run/dhcpcd.sock", "/run/dhcpcd/sock"}

// FromDhcpcd makes dhcpcd release a card. That lasts until dhcpcd restarts or the card is
// plugged in again. The dhcpcd hook in Broadside's package then repeats the request.
func FromDhcpcd(name string) error { return tellDhcpcd("--release", name) }

// tellDhcpcd sends a command line to the control socket, like the dhcpcd command does. It
// does not run that command, which would start a daemon if none were running. In release
// 9.4 the command also fails to find the daemon when it is asked to release a single card.
func tellDhcpcd(flag, name string) error {
	for _, socket := range dhcpcdSockets {
		if conn, err := net.DialTimeout("unix", socket, managerTimeout); err == nil {
			_, err = fmt.Fprintf(conn, "dhcpcd\x00%s\x00%s\x00", flag, name)
			return errors.Join(err, conn.Close())
		}
	}
	return nil
}
