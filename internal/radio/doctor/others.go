package doctor

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
)

const sshPort = 22

// checkOtherUsers looks for other programs and logins that use the card. network is the
// SSID of the network that the card is on, if any.
func (c *checker) checkOtherUsers(name, network string) {
	ifi, err := net.InterfaceByName(name)
	if err != nil {
		return // The interface has just been removed.
	}
	var own []netip.Addr
	addrs, _ := ifi.Addrs() // An error here also means that it has just been removed.
	for _, a := range addrs {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			own = append(own, prefix.Addr())
		}
	}
	c.reportOtherUsers(name, ifi.Index, own, network)
}

func (c *checker) reportOtherUsers(name string, index int, own []netip.Addr, network string) {
	before := len(c.findings)
	if program, remedy := c.managingProgram(name, index); program != "" && c.daemonRunsAsThisUser() {
		c.add(Fail, "others", remedy, "%s has %s, and would keep taking it back", program, name)
	} else if program != "" {
		c.add(Warn, "others", "The service asks for the card when it starts. If that is not enough: "+remedy, "%s has %s", program, name)
	}
	logins := sockets(c.read("proc/net/tcp")+c.read("proc/net/tcp6"), established)
	if slices.ContainsFunc(logins, func(a netip.AddrPort) bool { return a.Port() == sshPort && slices.Contains(own, a.Addr()) }) {
		c.add(Warn, "others", "Log in some other way before the daemon starts, or give it a second card.", "someone is logged in over %s", name)
	} else if network != "" {
		c.add(Warn, "others", "The daemon takes it off that network. To keep both, give it a second card.", "%s is on the network %q", name, network)
	}
	if len(c.findings) == before {
		c.ok("others", "no other program was seen to use %s", name)
	}
}

// managingProgram returns the name of another program that manages the card, and how to
// stop it. It returns "" if it finds none.
func (c *checker) managingProgram(name string, index int) (program, remedy string) {
	for _, process := range c.glob("proc/[0-9]*/cmdline") {
		args := strings.Split(c.read(process), "\x00")
		switch program := path.Base(args[0]); program {
		case "NetworkManager":
			if slices.Contains(strings.Fields(c.read(fmt.Sprint("run/NetworkManager/devices/", index))), "managed=true") {
				return program, fmt.Sprintf("Run `nmcli device set %s managed no`, and to make that last, add the card to `unmanaged-devices` in NetworkManager.conf.", name)
			}
		case "wpa_supplicant", "hostapd":
			// A wpa_supplicant that NetworkManager controls (flag -u) has a socket too, but
			// it is not the program to stop.
			if slices.Contains(args, name) || slices.Contains(args, "-i"+name) || !slices.Contains(args, "-u") && c.exists(path.Join("run", program, name)) {
				return program, fmt.Sprintf("Stop it, and keep it from starting for %s.", name)
			}
		}
	}
	return "", ""
}

// The states of a socket, as the kernel prints them.
const established, listening = "01", "0A"

// sockets returns the local addresses of the sockets that are in the given state. table is
// the content of /proc/net/tcp or tcp6.
func sockets(table, state string) (all []netip.AddrPort) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 4 || fields[3] != state {
			continue
		}
		host, portText, _ := strings.Cut(fields[1], ":")
		raw, hostErr := hex.DecodeString(host)
		port, portErr := strconv.ParseUint(portText, 16, 16)
		// The kernel prints each 32-bit word in the processor's byte order.
		for word := raw; len(word) >= 4; word = word[4:] {
			binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
		}
		if addr, ok := netip.AddrFromSlice(raw); ok && hostErr == nil && portErr == nil {
			all = append(all, netip.AddrPortFrom(addr.Unmap(), uint16(port)))
		}
	}
	return all
}
