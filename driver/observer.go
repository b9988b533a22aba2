package driver

import "fmt"

// An Observer reads the table of stations of a card that something else has set up. Its
// methods are safe for concurrent use.
type Observer struct{ card *Card }

// Observe opens the named card. It changes nothing and needs no privilege. An error wraps
// a [Fault].
func Observe(iface string) (*Observer, error) {
	card, err := open(Config{Interface: iface}, dial)
	if err != nil {
		return nil, fmt.Errorf("observe radio %q: %w", iface, err)
	}
	return &Observer{card}, nil
}

// Stations returns the card's table of stations, like [Card.Stations].
func (o *Observer) Stations() ([]Station, error) { return o.card.Stations() }

// Close releases the Observer's sockets.
func (o *Observer) Close() error { return o.card.Close() }
