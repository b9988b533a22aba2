package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"
	"time"
)

const sendTimeout = 250 * time.Millisecond

// A Station is an entry in the card's table of the devices that it has heard in the cell.
// The table is small, and a new device cannot be reached while it is full.
type Station struct {
	Address   net.HardwareAddr
	Age       time.Duration // time since it was added, in whole seconds
	Silent    time.Duration // time since its last frame or acknowledgement
	SignalDBm int           // signal strength of its last frame; 0 if unknown
	SendRate  float64       // bit rate of the last frame sent to it, in Mbit/s; 0 if unknown
}

// Stations returns the card's table of stations. The error matches [errors.ErrUnsupported]
// if the card does not provide one.
func (c *Card) Stations() ([]Station, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.caps.htIBSS {
		return nil, errors.ErrUnsupported
	}
	all, err := c.kernel.stations()
	return all, explain("list the stations", err)
}

// Forget deletes a station from the table. The station is added again if it is heard
// again. The error matches [errors.ErrUnsupported] in OCB mode and before Linux 5.7.
// There, only [Card.Rejoin] makes room in the table.
func (c *Card) Forget(station net.HardwareAddr) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := checkStation(station); err != nil {
		return err
	}
	return c.forget(station)
}

// Renew makes this card and a station forget each other, so that both start with fresh
// state at the next frame. It reports whether the station acknowledged that.
//
// With HT, Renew is needed when a station returns after [Card.Forget], [Card.Reset] or
// [Card.Rejoin]. The card then numbers its frames from zero again. But if the station
// never forgot the card, its mac80211 keeps the old block-ack window, and silently drops
// up to 2,048 frames as out of date.
func (c *Card) Renew(ctx context.Context, station net.HardwareAddr) (heard bool, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := checkStation(station); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	// This is a deauthentication frame, like the one that the kernel sends when it expires
	// a station. It has the frame control and duration, three addresses, and then the
	// sequence number and reason code.
	const reasonLeaving = 3
	frame := slices.Concat([]byte{0xc0, 0, 0, 0}, station, c.state.Address, c.state.BSSID, []byte{0, 0, reasonLeaving, 0})
	heard, err := c.kernel.send(ctx, frame)
	if err != nil && ctx.Err() == nil {
		return false, explain("deauthenticate a station", err)
	}
	return heard, c.forget(station)
}

// checkStation rejects a group address, because a frame to such an address would
// deauthenticate every station.
func checkStation(a net.HardwareAddr) error {
	if !isIndividual(a) {
		return fmt.Errorf("station %q is not an individual MAC address", a)
	}
	return nil
}

func (c *Card) forget(station net.HardwareAddr) error {
	err := c.kernel.deleteStation(station)
	switch {
	case errors.Is(err, syscall.ENOENT):
		return nil
	case errors.Is(err, syscall.EINVAL):
		return errors.ErrUnsupported
	}
	return explain("delete a station", err)
}
