package radio

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"broadside/driver"
)

// A plain card is the interface of mode "none". Nothing here changes it.
type plain struct {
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
				Remedy: fmt.Sprintf("bring it up with `ip link set %s up`, for mode \"none\" leaves it as it is", name),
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

func claimPlain(name string) (card, error) {
	found, err := FindInterface(name)
	if err != nil {
		return nil, err
	}
	wifi, _ := driver.Observe(name) // only for the signals
	return &plain{found, wifi}, nil
}

// Reset only looks at the interface again.
func (p *plain) Reset(context.Context) error {
	now, err := FindInterface(p.found.Name)
	if err != nil {
		return err
	}
	if now.Index != p.found.Index {
		return &driver.Fault{Kind: driver.Missing, Err: errors.New("the interface was replaced"), Remedy: "wait for the new one to be opened"}
	}
	p.found = now
	return nil
}

func (p *plain) Check() error {
	then := p.found
	err := p.Reset(context.Background())
	if err == nil && (p.found.MTU != then.MTU || !slices.Equal(p.found.HardwareAddr, then.HardwareAddr)) {
		return &driver.Fault{Kind: driver.Disturbed, Err: errors.New("the interface was given another address or MTU"), Remedy: "wait for it to be opened again"}
	}
	return err
}

func (p *plain) Stations() ([]driver.Station, error) {
	if p.wifi == nil {
		return nil, errors.ErrUnsupported
	}
	return p.wifi.Stations()
}

func (p *plain) Close() error {
	if p.wifi == nil {
		return nil
	}
	return p.wifi.Close()
}

func (*plain) Renew(context.Context, net.HardwareAddr) (bool, error) {
	return false, errors.ErrUnsupported
}

func (*plain) State() driver.State           { return driver.State{} }
func (*plain) Rejoin(context.Context) error  { return errors.ErrUnsupported }
func (*plain) Forget(net.HardwareAddr) error { return errors.ErrUnsupported }
