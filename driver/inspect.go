package driver

import (
	"errors"

	"github.com/mdlayher/wifi"
)

// An Inspection describes a card as [Inspect] found it.
type Inspection struct {
	// Driver is the name of the card's kernel driver, such as rt2800usb.
	Driver string
	// Country is the kernel's regulatory domain, as in [State].
	Country string
	// Channels lists all the card's channels in the 2.4 and 5 GHz bands.
	Channels []Channel
	// Network is the SSID of the network that the card is a client or access point of, if
	// any.
	Network string
	// SoftBlocked reports a software rfkill block. [Join] lifts it, if it is allowed to
	// write to /dev/rfkill.
	SoftBlocked bool
	// Faults lists each [Fault] that would make Join refuse the card on any channel.
	Faults []error
}

// A Channel is one of a card's radio channels.
type Channel struct {
	Number       int
	FrequencyMHz int
	// Allowed is set if the card may start a cell there in the current country.
	Allowed bool
}

// Inspect describes the card that cfg names. It changes nothing and needs no privilege. An
// error wraps a [Fault].
func Inspect(cfg Config) (Inspection, error) { return inspect(cfg, dial) }

func inspect(cfg Config, dial func(name string) (kernel, error)) (s Inspection, err error) {
	c, err := open(cfg, dial)
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	current, err := c.status()
	if err != nil {
		return s, err
	}
	s = Inspection{Driver: c.caps.driver, SoftBlocked: current.blocked}
	if current.kind == wifi.InterfaceTypeStation || current.kind == wifi.InterfaceTypeAP {
		s.Network = current.ssid
	}
	for _, ch := range c.caps.channels() {
		s.Channels = append(s.Channels, Channel{channelNumber(ch.frequency), ch.frequency, ch.allowed})
	}
	if _, err := c.mode(); err != nil {
		s.Faults = append(s.Faults, err)
	}
	if current.hardBlocked {
		s.Faults = append(s.Faults, errHardBlock)
	}
	s.Country, err = c.kernel.country()
	return s, explain("read the country", err)
}
