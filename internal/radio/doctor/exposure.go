package doctor

import (
	"fmt"
	"slices"
	"strings"
)

// checkExposure names the other programs' ports that an address on the radio opens to
// the road. The modes' own listen on one address.
func (e *exam) checkExposure() {
	if e.cfg == nil || !e.cfg.NeedsAddress() {
		return
	}
	var ports []uint16
	for _, socket := range sockets(e.read("proc/net/tcp")+e.read("proc/net/tcp6"), listening) {
		if socket.Addr().IsUnspecified() {
			ports = append(ports, socket.Port())
		}
	}
	slices.Sort(ports)
	if len(ports) == 0 {
		e.ok("exposure", "no other program listens for TCP on the radio")
		return
	}
	e.add(Warn, "exposure", "An IP mode gives the radio an address. Bind those programs to another, or filter the card with a firewall.",
		"anyone in range can reach TCP port %s", strings.ReplaceAll(strings.Trim(fmt.Sprint(slices.Compact(ports)), "[]"), " ", ", "))
}
