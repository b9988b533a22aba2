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

// checkOthers takes the network that the card is on, if any.
func (e *exam) checkOthers(name, network string) {
	ifi, err := net.InterfaceByName(name)
	if err != nil {
		return // it has just gone
	}
	var own []netip.Addr
	addrs, _ := ifi.Addrs() // likewise
	for _, a := range addrs {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			own = append(own, prefix.Addr())
		}
	}
	e.judgeOthers(name, ifi.Index, own, network)
}

func (e *exam) judgeOthers(name string, index int, own []netip.Addr, network string) {
	before := len(e.findings)
	if holder, remedy := e.holder(name, index); holder != "" && e.ownRights() {
		e.add(Fail, "others", remedy, "%s has %s, and would keep taking it back", holder, name)
	} else if holder != "" {
		e.add(Warn, "others", "The service asks for the card when it starts. If that is not enough: "+remedy, "%s has %s", holder, name)
	}
	logins := sockets(e.read("proc/net/tcp")+e.read("proc/net/tcp6"), established)
	if slices.ContainsFunc(logins, func(c netip.AddrPort) bool { return c.Port() == sshPort && slices.Contains(own, c.Addr()) }) {
		e.add(Warn, "others", "Log in some other way before the daemon starts, or give it a second card.", "someone is logged in over %s", name)
	} else if network != "" {
		e.add(Warn, "others", "The daemon takes it off that network. To keep both, give it a second card.", "%s is on the network %q", name, network)
	}
	if len(e.findings) == before {
		e.ok("others", "no other program was seen to use %s", name)
	}
}

// holder names a program that manages the card, if one is to be seen.
func (e *exam) holder(name string, index int) (program, remedy string) {
	for _, process := range e.glob("proc/[0-9]*/cmdline") {
		args := strings.Split(e.read(process), "\x00")
		switch program := path.Base(args[0]); program {
		case "NetworkManager":
			if slices.Contains(strings.Fields(e.read(fmt.Sprint("run/NetworkManager/devices/", index))), "managed=true") {
				return program, fmt.Sprintf("Run `nmcli device set %s managed no`, and to make that last, add the card to `unmanaged-devices` in NetworkManager.conf.", name)
			}
		case "wpa_supplicant", "hostapd":
			// One that NetworkManager drives has a socket too, but is not the one to stop.
			if slices.Contains(args, name) || slices.Contains(args, "-i"+name) || !slices.Contains(args, "-u") && e.exists(path.Join("run", program, name)) {
				return program, fmt.Sprintf("Stop it, and keep it from starting for %s.", name)
			}
		}
	}
	return "", ""
}

// The states of a socket, as the kernel prints them.
const established, listening = "01", "0A"

// sockets returns the near ends of those in a state in /proc/net/tcp or tcp6.
func sockets(table, state string) (all []netip.AddrPort) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 4 || fields[3] != state {
			continue
		}
		host, portText, _ := strings.Cut(fields[1], ":")
		raw, hostErr := hex.DecodeString(host)
		port, portErr := strconv.ParseUint(portText, 16, 16)
		// Each 32-bit word is printed as the processor reads it.
		for word := raw; len(word) >= 4; word = word[4:] {
			binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
		}
		if addr, ok := netip.AddrFromSlice(raw); ok && hostErr == nil && portErr == nil {
			all = append(all, netip.AddrPortFrom(addr.Unmap(), uint16(port)))
		}
	}
	return all
}
