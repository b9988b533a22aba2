package radio

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"broadside/driver"
)

// An unmanagedCard is the interface in mode "none". The daemon uses it as it is, and never
// changes it.
type unmanagedCard struct {
	found net.Interface
	wifi  *driver.Observer // nil unless it is a WiFi card
}

// FindInterface returns the interface for mode "none", or a [driver.Fault] if it
// is missing or down.
func FindInterface(name string) (net.Interface, error) {
	all, err := net.Interfaces()
	if err != nil {
		return net.Interface{}, err
	}
	var names []string
	for _, ifi := range all {
		switch {
		case ifi.Name != name:
			names = append(names, ifi.Name)
		case ifi.Flags&net.FlagUp == 0:
			return ifi, &driver.Fault{
				Kind: driver.Disturbed, Err: errors.New("the interface is down"),
				Remedy: fmt.Sprintf("bring it up with `ip link set %s up`, because mode \"none\" leaves it as it is", name),
			}
		default:
			return ifi, nil
		}
	}
	return net.Interface{}, &driver.Fault{
		Kind: driver.Missing, Err: errors.New("no such interface"),
		Remedy: fmt.Sprintf("plug the card in, or set `interface` to one of %q", names),
	}
}

func openUnmanaged(name string) (card, error) {
	found, err := FindInterface(name)
	if err != nil {
		return nil, err
	}
	wifi, _ := driver.Observe(name) // This is optional: it only provides the stations' signals and rates.
	return &unmanagedCard{found, wifi}, nil
}

// Reset changes nothing. It only reads the interface's settings again.
func (c *unmanagedCard) Reset(context.Context) error {
	now, err := FindInterface(c.found.Name)
	if err != nil {
		return err
	}
	if now.Index != c.found.Index {
		return &driver.Fault{Kind: driver.Missing, Err: errors.New("the interface was replaced"), Remedy: "wait for the new one to be opened"}
	}
	c.found = now
	return nil
}

func (c *unmanagedCard) Check() error {
	then := c.found
	err := c.Reset(context.Background())
	if err == nil && (c.found.MTU != then.MTU || !slices.Equal(c.found.HardwareAddr, then.HardwareAddr)) {
		return &driver.Fault{Kind: driver.Disturbed, Err: errors.New("the interface was given another address or MTU"), Remedy: "wait for it to be opened again"}
	}
	return err
}

func (c *unmanagedCard) Stations() ([]driver.Station, error) {
	if c.wifi == nil {
		return nil, errors.ErrUnsupported
	}
	return c.wifi.Stations()
}

func (c *unmanagedCard) Close() error {
	if c.wifi == nil {
		return nil
	}
	return c.wifi.Close()
}

func (*unmanagedCard) Renew(context.Context, net.HardwareAddr) (bool, error) {
	return false, errors.ErrUnsupported
}

func (*unmanagedCard) State() driver.State           { return driver.State{} }
func (*unmanagedCard) Rejoin(context.Context) error  { return errors.ErrUnsupported }
func (*unmanagedCard) Forget(net.HardwareAddr) error { return errors.ErrUnsupported }
