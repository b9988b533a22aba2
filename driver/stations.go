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

// A Station is an entry in the card's table: anyone whom it has heard in the cell.
// The table is small, and a newcomer cannot be reached while it is full.
type Station struct {
	Address   net.HardwareAddr
	Age       time.Duration // since it was entered, in whole seconds
	Silent    time.Duration // since its last frame or acknowledgement
	SignalDBm int           // of the last frame; 0 if unknown
	SendRate  float64       // Mbit/s of the last frame to it; 0 if unknown
}

// Stations returns the table. The error matches [errors.ErrUnsupported] if the
// card shows none.
func (c *Card) Stations() ([]Station, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.can.htIBSS {
		return nil, errors.ErrUnsupported
	}
	all, err := c.kernel.stations()
	return all, explain("list the stations", err)
}

// Forget deletes a station, which comes back if it is heard again. The error
// matches [errors.ErrUnsupported] in OCB mode and before Linux 5.7, where only
// [Card.Rejoin] makes room.
func (c *Card) Forget(station net.HardwareAddr) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := checkStation(station); err != nil {
		return err
	}
	return c.forget(station)
}

// Renew has this card and a station forget each other, so that both start afresh
// at the next frame. It reports whether the station is known to have heard.
//
// With HT it is needed when a station returns after [Card.Forget], [Card.Reset] or
// [Card.Rejoin]. The card then numbers its frames from zero again, but mac80211 at
// a station that never forgot it keeps the old block-ack window, and silently drops
// up to 2,048 frames as out of date.
func (c *Card) Renew(ctx context.Context, station net.HardwareAddr) (heard bool, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := checkStation(station); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	// A deauthentication, as the kernel sends when it expires a station itself:
	// frame control and duration, three addresses, then sequence and reason.
	const leaving = 3
	frame := slices.Concat([]byte{0xc0, 0, 0, 0}, station, c.state.Address, c.state.BSSID, []byte{0, 0, leaving, 0})
	heard, err := c.kernel.send(ctx, frame)
	if err != nil && ctx.Err() == nil {
		return false, explain("take leave of a station", err)
	}
	return heard, c.forget(station)
}

// checkStation keeps a mistake from reaching the air, where a group address would
// take leave of everyone.
func checkStation(a net.HardwareAddr) error {
	if !individual(a) {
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
