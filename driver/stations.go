package driver

import (
	"errors"
	"net"
	"syscall"
	"time"
)

// A Station is an entry in the card's table: anyone whom it has heard in the cell.
// The table is small, and a newcomer is not heard while it is full.
type Station struct {
	Address   net.HardwareAddr
	Age       time.Duration // since it was entered, in whole seconds
	Silent    time.Duration
	SignalDBm int     // of the last frame; 0 if unknown
	SendRate  float64 // Mbit/s of the last frame to it; 0 if unknown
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
	err := c.kernel.deleteStation(station)
	switch {
	case errors.Is(err, syscall.ENOENT):
		return nil
	case errors.Is(err, syscall.EINVAL):
		return errors.ErrUnsupported
	}
	return explain("delete a station", err)
}
