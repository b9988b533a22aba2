package air

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/mdlayher/packet"
)

// A Device is a network namespace with a radio named [Interface].
type Device struct {
	air   *Air
	ns    *namespace
	index int
	mtu   int
}

// MAC returns the radio's address.
func (d *Device) MAC() net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, 1, byte(d.index + 1)} }

// Addr returns the address that the radio has if [Config.IP] is set.
func (d *Device) Addr() netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(d.index + 1)}) }

// port returns the name of the other end of the radio's veth pair, which is in the medium.
func (d *Device) port() string { return "port" + strconv.Itoa(d.index) }

func (d *Device) bringUp(withIP bool) error {
	// Without the limit on segments, TCP would pass 64 kB as one frame.
	links := script{"link set lo up", "link set " + Interface + " gso_max_segs 1 up"}
	if withIP {
		links.add("address add %s/24 broadcast + dev %s", d.Addr(), Interface)
		links.add("route add 224.0.0.0/4 dev %s", Interface)
	}
	// Asking about the link makes the kernel notice the carrier at once. Until then it drops frames.
	links.add("link show dev %s", Interface)
	return d.ns.ip(links)
}

// Do runs fn in the device's namespace, on the caller's goroutine. Sockets that fn opens
// stay in the namespace and can be used afterwards from anywhere. Goroutines that fn starts
// do not run in the namespace.
func (d *Device) Do(fn func() error) error { return d.ns.do(fn) }

// Listen opens a packet socket on the radio, which reads and writes whole
// Ethernet frames. It hears every frame of that type that reaches the device,
// also those addressed to others.
func (d *Device) Listen(etherType uint16) (*packet.Conn, error) {
	return d.ns.listen(Interface, etherType)
}

// MTU returns the radio's largest payload, in bytes.
func (d *Device) MTU() int { return d.mtu }

// A Count is an amount of traffic.
type Count struct {
	Frames int64 `json:"packets"`
	Bytes  int64 `json:"bytes"` // payload bytes, without Ethernet headers
}

// Heard returns the traffic that has reached the radio. It is quick, because it starts no process.
func (d *Device) Heard() (c Count, err error) {
	var table []byte
	err = d.Do(func() error {
		table, err = os.ReadFile("/proc/thread-self/net/dev")
		return err
	})
	if err == nil {
		_, row, _ := strings.Cut(string(table), Interface+":")
		_, err = fmt.Sscan(row, &c.Bytes, &c.Frames)
	}
	if err != nil {
		return Count{}, fmt.Errorf("air: read the radio's counters: %w", err)
	}
	c.Bytes -= c.Frames * ethernetBytes
	return c, nil
}

// Sent returns the traffic that the device has spent airtime on, whether or not anyone received it.
func (d *Device) Sent() (Count, error) {
	counts, err := d.air.counters()
	return counts[d.port()], err
}
