// Package air emulates one half-duplex 802.11g channel between network namespaces, for any
// program. It needs root on Linux and the programs in [Tools]. Only tests and other rigs may
// import it.
//
// Each device's wlan0 is one end of a veth pair. The other end is a bridge port in a
// separate namespace, called the medium. There a frame first waits for its airtime in a
// queue that all devices use. It is then copied to every other port, whatever its
// destination, and is dropped, delayed or delivered for each receiver independently. A frame
// counts against the sender's socket buffer until its airtime is spent.
//
// The namespaces have no names, so rigs cannot collide, and the kernel removes them even if
// this process is killed.
package air

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"sync"
)

const (
	// Interface is the name of every device's radio.
	Interface = "wlan0"
	// MaxMTU is the largest payload of an 802.11 frame, in bytes.
	MaxMTU = 2304

	minMTU     = 68  // the smallest MTU that a veth accepts
	maxDevices = 250 // the device's number must fit in one byte of its addresses
)

// Tools lists the programs that the rig runs.
func Tools() []string { return []string{"ip", "tc", "nft"} }

// Config describes the devices and the channel at the start.
type Config struct {
	Devices int
	MTU     map[int]int // by device number; other devices have MaxMTU
	Rate    float64     // the PHY rate in Mbit/s, or Unshaped
	IP      bool        // give each device an IPv4 address
	// BroadcastRate is the rate of broadcast and multicast frames, in Mbit/s. It applies
	// only while Rate is higher. 0 means DefaultBroadcastRate.
	BroadcastRate float64
}

// Air is a channel and the devices on it. Its methods may be called at the same
// time from several goroutines.
type Air struct {
	medium        *namespace // nil in a VethPair
	devices       []*Device
	broadcastRate float64

	mu          sync.Mutex
	closed      bool
	rangeSwitch *rangeSwitch
	shaped      bool         // whether frames pass through the channel's queue
	addsFiller  bool         // whether broadcasts are charged for filler copies; see broadcastFilters
	delayLines  []*delayLine // by device number; created when first needed
	processes   []*Process
}

// New builds the rig, with no faults and nobody in range of anybody.
func New(cfg Config) (*Air, error) {
	if cfg.Devices < 1 || cfg.Devices > maxDevices {
		return nil, fmt.Errorf("air: %d devices; there may be 1 to %d", cfg.Devices, maxDevices)
	}
	for i, mtu := range cfg.MTU {
		if i < 0 || i >= cfg.Devices || mtu < minMTU || mtu > MaxMTU {
			return nil, fmt.Errorf("air: MTU %d for device %d; devices are 0 to %d and an MTU is %d to %d",
				mtu, i, cfg.Devices-1, minMTU, MaxMTU)
		}
	}
	broadcastRate := cmp.Or(cfg.BroadcastRate, DefaultBroadcastRate)
	if valid := broadcastRate >= minBroadcastRate && broadcastRate <= maxRate; !valid {
		return nil, fmt.Errorf("air: broadcast rate %v; it may be %v to %v Mbit/s", broadcastRate, minBroadcastRate, maxRate)
	}
	medium, err := newNamespace()
	if err != nil {
		return nil, err
	}
	a := &Air{medium: medium, broadcastRate: broadcastRate}
	if err := a.build(cfg); err != nil {
		return nil, errors.Join(err, a.Close())
	}
	return a, nil
}

func (a *Air) build(cfg Config) error {
	// A bridge port that learns no addresses makes the bridge a hub.
	links := script{
		"link add name hub up type bridge mcast_snooping 0",
		fmt.Sprintf("link add name %s up mtu %d type ifb", channelLink, MaxMTU),
		fmt.Sprintf("link add name %s up mtu %d type ifb", fillerLink, MaxMTU),
	}
	for i := range cfg.Devices {
		ns, err := newNamespace()
		if err != nil {
			return err
		}
		d := &Device{air: a, ns: ns, index: i, mtu: cmp.Or(cfg.MTU[i], MaxMTU)}
		a.devices = append(a.devices, d)
		links.add("link add name %s up master hub mtu %d type veth peer name %s netns %s mtu %[2]d address %[5]s",
			d.port(), d.mtu, Interface, ns.path(), d.MAC())
		links.add("link set %s type bridge_slave learning off", d.port())
	}
	if err := a.medium.ip(links); err != nil {
		return err
	}
	if err := a.medium.nft(a.hubRules()); err != nil {
		return err
	}
	var err error
	if a.rangeSwitch, err = a.medium.openRangeSwitch(); err != nil {
		return err
	}
	if err := a.medium.tc(append(a.queues(), a.fillerQueues()...)); err != nil {
		return err
	}
	if err := a.SetRate(cfg.Rate); err != nil {
		return err
	}
	for _, d := range a.devices {
		if err := d.bringUp(cfg.IP); err != nil {
			return err
		}
	}
	return a.awaitPorts()
}

// awaitPorts returns once the hub forwards on every port. The kernel tells a bridge of a new
// carrier up to a second late, but asking about the link makes it do so at once.
func (a *Air) awaitPorts() error {
	var ask script
	for _, d := range a.devices {
		ask.add("link show dev %s", d.port())
	}
	const attempts = 1000
	for range attempts {
		out, err := a.medium.run(ask, "ip", "-details", "-batch", "-")
		if err != nil || strings.Count(out, "bridge_slave state forwarding") == len(a.devices) {
			return err
		}
	}
	return errors.New("air: the hub's ports did not come up")
}

// Device returns device i, counted from 0.
func (a *Air) Device(i int) *Device { return a.devices[i] }

// Close kills the processes that were started and removes the rig. It is safe to call more
// than once. The caller must close any sockets that it opened.
func (a *Air) Close() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil
	}
	a.closed = true
	for _, p := range a.processes {
		p.Kill()
	}
	var errs []error
	for _, d := range a.delayLines {
		errs = append(errs, d.close())
	}
	for _, d := range a.devices {
		errs = append(errs, d.ns.close())
	}
	if a.rangeSwitch != nil {
		errs = append(errs, a.rangeSwitch.close())
	}
	if a.medium != nil {
		errs = append(errs, a.medium.close())
	}
	return errors.Join(errs...)
}
