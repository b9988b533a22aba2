package driver

import (
	"errors"

	"github.com/mdlayher/wifi"
)

// An Inspection is how [Inspect] found a card.
type Inspection struct {
	// Driver is the kernel's name for it, such as rt2800usb.
	Driver string
	// Country is the kernel's regulatory domain, as in [State].
	Country string
	// Channels are all that it has in the 2.4 and 5 GHz bands.
	Channels []Channel
	// Network is the SSID of the access point that it uses or is, if any.
	Network string
	// SoftBlocked is an rfkill block that [Join] lifts if it may write to /dev/rfkill.
	SoftBlocked bool
	// Faults has each [Fault] for which Join would refuse it, whatever the channel.
	Faults []error
}

// A Channel is one that a card has.
type Channel struct {
	Number       int
	FrequencyMHz int
	// Allowed is set if the card may start a cell there in the present country.
	Allowed bool
}

// Inspect looks at the card that cfg names. It changes nothing and needs no
// privilege. An error holds a [Fault].
func Inspect(cfg Config) (Inspection, error) { return inspect(cfg, dial) }

func inspect(cfg Config, dial func(name string) (kernel, error)) (s Inspection, err error) {
	c, err := open(cfg, dial)
	if err != nil {
		return s, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	now, err := c.status()
	if err != nil {
		return s, err
	}
	s = Inspection{Driver: c.can.driver, SoftBlocked: now.blocked}
	if now.kind == wifi.InterfaceTypeStation || now.kind == wifi.InterfaceTypeAP {
		s.Network = now.ssid
	}
	for _, ch := range c.can.channels() {
		s.Channels = append(s.Channels, Channel{channelNumber(ch.frequency), ch.frequency, ch.allowed})
	}
	if _, err := c.mode(); err != nil {
		s.Faults = append(s.Faults, err)
	}
	if now.hardBlocked {
		s.Faults = append(s.Faults, errHardBlock)
	}
	s.Country, err = c.kernel.country()
	return s, explain("read the country", err)
}
