package air

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/mdlayher/packet"
)

// Lateness is how long a reordered frame or a duplicate is held back: some ten
// full frames at 54 Mbit/s. It may thus arrive just after its contact has ended.
const Lateness = 5 * time.Millisecond

const detourFrames = 4096 // held for one device; beyond that the tap drops them

// Bits of a frame's mark, by which the hub's rules tell a port what to divert.
const (
	duplicateMark = 1 << iota
	reorderMark
)

// A detour holds back frames on their way to one device, which a kernel
// without netem cannot do. Filters on the device's port divert marked frames to
// a tap, and the detour writes them to the port later, unmarked.
type detour struct {
	tap  *os.File
	port *packet.Conn
	wg   sync.WaitGroup

	readErr, writeErr error // each belongs to one goroutine until wg is done
}

type heldFrame struct {
	data []byte
	due  time.Time
}

func (d *Device) tap() string { return "late" + strconv.Itoa(d.index) }

// openDetours is called with a.mu held.
func (a *Air) openDetours() error {
	for _, d := range a.devices[len(a.detours):] {
		tap, err := a.medium.openTap(d.tap())
		if err != nil {
			return err
		}
		port, err := d.divert()
		if err != nil {
			return errors.Join(err, tap.Close())
		}
		a.detours = append(a.detours, startDetour(tap, port))
	}
	return nil
}

// divert leads marked frames to the tap, and returns a socket to put them back.
// It uses tc because nft's egress hook does not see frames that passed an ifb.
func (d *Device) divert() (*packet.Conn, error) {
	medium := d.air.medium
	var up, filters script
	up.add("link set %s mtu %d txqueuelen %d up", d.tap(), MaxMTU, detourFrames)
	const filter = "filter add dev %s egress prio %d bpf bytecode %q action mirred egress %s dev %s"
	filters.add(filter+" continue", d.port(), 1, hasMark(duplicateMark), "mirror", d.tap())
	filters.add(filter, d.port(), 2, hasMark(reorderMark), "redirect", d.tap())
	if err := medium.ip(up); err != nil {
		return nil, err
	}
	if err := medium.tc(filters); err != nil {
		return nil, err
	}
	return medium.listen(d.port(), 0) // for EtherType 0, a socket hears nothing
}

// hasMark returns, as tc writes it, a classic BPF program of four instructions:
// load the mark, test the bit, return a match, return none.
func hasMark(bit int) string {
	return fmt.Sprintf("4,32 0 0 4294963220,69 0 1 %d,6 0 0 4294967295,6 0 0 0", bit)
}

func startDetour(tap *os.File, port *packet.Conn) *detour {
	d := &detour{tap: tap, port: port}
	held := make(chan heldFrame, detourFrames)
	d.wg.Go(func() { d.collect(held) })
	d.wg.Go(func() { d.release(held) })
	return d
}

func (d *detour) collect(held chan<- heldFrame) {
	defer close(held)
	buf := make([]byte, ethernetBytes+MaxMTU)
	for {
		n, err := d.tap.Read(buf)
		if err != nil {
			if !errors.Is(err, os.ErrClosed) {
				d.readErr = fmt.Errorf("air: hold back a frame: %w", err)
			}
			return
		}
		held <- heldFrame{slices.Clone(buf[:n]), time.Now().Add(Lateness)}
	}
}

func (d *detour) release(held <-chan heldFrame) {
	for f := range held {
		time.Sleep(time.Until(f.due))
		_, err := d.port.WriteTo(f.data, &packet.Addr{HardwareAddr: f.data[:6]})
		// ENOBUFS means that the device has taken its radio down.
		if err != nil && !errors.Is(err, syscall.ENOBUFS) {
			d.writeErr = fmt.Errorf("air: deliver a late frame: %w", err)
		}
	}
}

func (d *detour) close() error {
	err := d.tap.Close()
	d.wg.Wait()
	return errors.Join(err, d.readErr, d.writeErr, d.port.Close())
}
