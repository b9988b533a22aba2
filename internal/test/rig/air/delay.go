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

// Lateness is how long a reordered frame or a duplicate is held back. It is the time of
// about ten full frames at 54 Mbit/s. Such a frame may therefore arrive just after its
// contact has ended.
const Lateness = 5 * time.Millisecond

// delayLineFrames is how many frames can be held back for one device. The tap drops any more.
const delayLineFrames = 4096

// These are bits of a frame's mark. The hub's rules set them to tell a port which frames to
// divert to its delay line.
const (
	duplicateMark = 1 << iota
	reorderMark
)

// A delayLine holds back frames on their way to one device, because a kernel without netem
// cannot do that itself. Filters on the device's port divert marked frames to a tap. The
// delayLine reads them there and writes them to the port later, without the mark.
type delayLine struct {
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

// openDelayLines gives a delay line to each device that has none. The caller must hold a.mu.
func (a *Air) openDelayLines() error {
	for _, d := range a.devices[len(a.delayLines):] {
		tap, err := a.medium.openTap(d.tap())
		if err != nil {
			return err
		}
		port, err := d.divert()
		if err != nil {
			return errors.Join(err, tap.Close())
		}
		a.delayLines = append(a.delayLines, startDelayLine(tap, port))
	}
	return nil
}

// divert redirects marked frames to the device's tap, and returns a socket with which to put
// them back. It uses tc because nft's egress hook does not see frames that have passed
// through an ifb link.
func (d *Device) divert() (*packet.Conn, error) {
	medium := d.air.medium
	var up, filters script
	up.add("link set %s mtu %d txqueuelen %d up", d.tap(), MaxMTU, delayLineFrames)
	const filter = "filter add dev %s egress prio %d bpf bytecode %q action mirred egress %s dev %s"
	filters.add(filter+" continue", d.port(), 1, hasMark(duplicateMark), "mirror", d.tap())
	filters.add(filter, d.port(), 2, hasMark(reorderMark), "redirect", d.tap())
	if err := medium.ip(up); err != nil {
		return nil, err
	}
	if err := medium.tc(filters); err != nil {
		return nil, err
	}
	return medium.listen(d.port(), 0) // a socket for EtherType 0 receives nothing
}

// hasMark returns a classic BPF program in tc's notation, which matches frames whose mark
// has the bit. Its four instructions load the mark, test the bit, return a match, and return
// no match.
func hasMark(bit int) string {
	return fmt.Sprintf("4,32 0 0 4294963220,69 0 1 %d,6 0 0 4294967295,6 0 0 0", bit)
}

func startDelayLine(tap *os.File, port *packet.Conn) *delayLine {
	d := &delayLine{tap: tap, port: port}
	held := make(chan heldFrame, delayLineFrames)
	d.wg.Go(func() { d.collect(held) })
	d.wg.Go(func() { d.release(held) })
	return d
}

func (d *delayLine) collect(held chan<- heldFrame) {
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

func (d *delayLine) release(held <-chan heldFrame) {
	for f := range held {
		time.Sleep(time.Until(f.due))
		_, err := d.port.WriteTo(f.data, &packet.Addr{HardwareAddr: f.data[:6]})
		// ENOBUFS means that the device has taken its radio down.
		if err != nil && !errors.Is(err, syscall.ENOBUFS) {
			d.writeErr = fmt.Errorf("air: deliver a late frame: %w", err)
		}
	}
}

func (d *delayLine) close() error {
	err := d.tap.Close()
	d.wg.Wait()
	return errors.Join(err, d.readErr, d.writeErr, d.port.Close())
}
