package air

import (
	"errors"
	"fmt"
)

// A VethPair is two devices at the ends of a plain veth pair. It has no medium, because the
// kernel would count the medium's work as the sender's CPU time.
type VethPair struct{ air *Air }

// NewVethPair builds the pair, with IPv4 addresses. Nothing passes until Connect.
func NewVethPair(mtu int) (*VethPair, error) {
	w := &VethPair{new(Air)}
	if err := w.build(mtu); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

func (w *VethPair) build(mtu int) error {
	for i := range 2 {
		ns, err := newNamespace()
		if err != nil {
			return err
		}
		w.air.devices = append(w.air.devices, &Device{air: w.air, ns: ns, index: i, mtu: mtu})
	}
	one, other := w.Device(0), w.Device(1)
	err := one.ns.ip(script{fmt.Sprintf("link add name %s mtu %d address %s type veth peer name %[1]s netns %[4]s mtu %[2]d address %[5]s",
		Interface, mtu, one.MAC(), other.ns.path(), other.MAC())})
	if err != nil {
		return err
	}
	for _, d := range w.air.devices {
		dropAll := script{
			"add table netdev air",
			fmt.Sprintf("add chain netdev air apart { type filter hook ingress device %q priority 0; policy drop; }", Interface),
		}
		if err := errors.Join(d.ns.nft(dropAll), d.bringUp(true)); err != nil {
			return err
		}
	}
	return one.ns.ip(script{"link show dev " + Interface}) // makes the kernel notice the carrier, as in bringUp
}

// Device returns device 0 or 1. Its Sent method does not work.
func (w *VethPair) Device(i int) *Device { return w.air.Device(i) }

// Connect lets frames pass. It cannot be undone.
func (w *VethPair) Connect() error {
	open := script{"delete table netdev air"}
	return errors.Join(w.Device(0).ns.nft(open), w.Device(1).ns.nft(open))
}

// Close is like [Air.Close].
func (w *VethPair) Close() error { return w.air.Close() }
