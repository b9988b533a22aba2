// Package address keeps an IPv4 address on the radio, with no DHCP server, for as long
// as it runs. docs/modes/ip.md describes it.
package address

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/mdlayher/packet"

	"broadside/internal/base/wake"
	"broadside/internal/mode"
	"broadside/internal/status"
)

const (
	radioPause = 100 * time.Millisecond // between looks at a radio that is not up
	// checkPause is how late a change by another program is noticed.
	checkPause = 2 * time.Second
)

var everyone = &packet.Addr{HardwareAddr: net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}}

// A Keeper is the mode.Mode that gives the others their address.
type Keeper struct {
	Configured netip.Prefix // or zero, to pick one
	Avoid      netip.Addr   // is never picked
	Borrow     bool         // an address that another program has given the interface
	Radio      func() status.Radio
	Slot       *mode.Slot

	counters mode.Counters
	mu       sync.Mutex
	link     mode.Link
	origin   string
	rival    net.HardwareAddr // that will not give way
}

// Run implements mode.Mode.
func (k *Keeper) Run(ctx context.Context) error {
	for going := true; going; going = wake.Sleep(ctx, radioPause) {
		ifi := k.card()
		if ifi == nil {
			continue
		}
		if err := k.keep(ctx, ifi); err != nil && k.isStill(ifi) && !isLinkDown(err) {
			return fmt.Errorf("give %s an address: %w\nThe daemon needs CAP_NET_ADMIN and CAP_NET_RAW", ifi.Name, err)
		}
	}
	return nil
}

// card returns nil unless the radio is up.
func (k *Keeper) card() *net.Interface {
	if radio := k.Radio(); radio.State == status.RadioUp {
		if ifi, err := net.InterfaceByName(radio.Interface); err == nil && ifi.Flags&net.FlagUp != 0 && len(ifi.HardwareAddr) == 6 {
			return ifi
		}
	}
	return nil
}

func (k *Keeper) isStill(ifi *net.Interface) bool {
	now := k.card()
	return now != nil && now.Index == ifi.Index && now.HardwareAddr.String() == ifi.HardwareAddr.String()
}

// keep lasts until the card or the origin of its address changes.
func (k *Keeper) keep(ctx context.Context, ifi *net.Interface) (err error) {
	kernel, err := openKernel(ifi)
	if err != nil {
		return err
	}
	defer func() {
		k.show(ifi, netip.Prefix{}, "", nil)
		err = errors.Join(err, kernel.set(netip.Prefix{}), kernel.Close())
	}()
	foreign := k.borrowed(kernel)
	if !foreign.IsValid() {
		return k.hold(ctx, ifi, kernel)
	}
	k.show(ifi, foreign, "from another program", nil)
	for err = kernel.set(netip.Prefix{}); err == nil && wake.Sleep(ctx, checkPause); {
		if !k.isStill(ifi) || k.borrowed(kernel) != foreign {
			break
		}
	}
	return err
}

func (k *Keeper) borrowed(kernel *kernel) netip.Prefix {
	if !k.Borrow || k.Configured.IsValid() {
		return netip.Prefix{}
	}
	return kernel.foreign()
}

func (k *Keeper) hold(ctx context.Context, ifi *net.Interface, kernel *kernel) error {
	conn, err := packet.Listen(ifi, packet.Datagram, etherTypeARP, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	c, start, origin := newClaim([6]byte(ifi.HardwareAddr), k.Configured, k.Avoid), time.Now(), "picked"
	if c.fixed {
		origin = "configured"
	}
	var inForce netip.Prefix
	for checkAt := time.Duration(0); ; {
		now := time.Since(start)
		out, due := c.due(now)
		if now >= checkAt || c.held() != inForce {
			if !k.isStill(ifi) || k.borrowed(kernel).IsValid() {
				return nil
			}
			if err := kernel.set(c.held()); err != nil {
				return err
			}
			var rival net.HardwareAddr
			if c.contested(now) {
				rival = append(rival, c.rival[:]...)
			}
			inForce, checkAt = c.held(), now+checkPause
			k.show(ifi, inForce, origin, rival)
		}
		if due {
			_, _ = conn.WriteTo(out.marshal(), everyone) // a full queue loses it, as the air may
		}
		if err := k.listen(conn, c, start, min(c.next, checkAt)); err != nil {
			return err
		}
	}
}

// listen takes one packet, if one comes in time.
func (k *Keeper) listen(conn *packet.Conn, c *claim, start time.Time, until time.Duration) error {
	var buf [64]byte
	if err := conn.SetReadDeadline(start.Add(until)); err != nil {
		return err
	}
	n, _, err := conn.ReadFrom(buf[:])
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	} else if err != nil {
		return err
	}
	if a, ok := parseARP(buf[:n]); ok && c.hear(time.Since(start), a) {
		k.counters.Add("conflicts", 1)
	}
	return nil
}

func (k *Keeper) show(ifi *net.Interface, prefix netip.Prefix, origin string, rival net.HardwareAddr) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.link, k.origin, k.rival = (mode.Link{}), origin, rival
	if prefix.IsValid() {
		k.link = mode.Link{Interface: ifi.Name, Index: ifi.Index, Prefix: prefix}
	}
	k.Slot.Set(k.link)
}

// Report implements mode.Mode.
func (k *Keeper) Report() mode.Report {
	k.mu.Lock()
	defer k.mu.Unlock()
	r := mode.Report{Summary: "no address yet", Counters: k.counters.Snapshot()}
	if k.link.Prefix.IsValid() {
		r.Summary = "the address is " + k.origin
	}
	if k.rival != nil {
		r.Health = []status.Warning{{
			Code: "address_conflict", Message: fmt.Sprintf("the device %s has the address %s too", k.rival, k.link.Addr()),
			Hint: `Give one of the two another ` + "`address`" + ` under [ip], or "auto".`,
		}}
	}
	return r
}

// Serve implements mode.Mode, so that the address shows as every mode's does.
func (k *Keeper) Serve(context.Context, mode.Link) error { return nil }

// Routes implements mode.Mode.
func (k *Keeper) Routes() map[string]status.Route { return nil }
