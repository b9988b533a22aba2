package doctor

import (
	"fmt"
	"slices"
	"strings"
)

// checkExposure lists the TCP ports of other programs that anyone in range can reach once
// the radio has an IP address. Those are the ports that listen on all addresses.
// Broadside's own modes listen on a single address, so they are not listed.
func (c *checker) checkExposure() {
	if c.cfg == nil || !c.cfg.NeedsAddress() {
		return
	}
	var ports []uint16
	for _, socket := range sockets(c.read("proc/net/tcp")+c.read("proc/net/tcp6"), listening) {
		if socket.Addr().IsUnspecified() {
			ports = append(ports, socket.Port())
		}
	}
	slices.Sort(ports)
	if len(ports) == 0 {
		c.ok("exposure", "no other program listens for TCP on the radio")
		return
	}
	c.add(Warn, "exposure", "An IP mode gives the radio an address. Bind those programs to another, or filter the card with a firewall.",
		"anyone in range can reach TCP port %s", strings.ReplaceAll(strings.Trim(fmt.Sprint(slices.Compact(ports)), "[]"), " ", ", "))
}
