// Package address gives the radio an IPv4 address without a DHCP server, and maintains it while the
// daemon runs. It never removes an address that another program has added. docs/modes/ip.md
// describes it.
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
	// radioPollInterval is how often a radio that is not up is checked again.
	radioPollInterval = 100 * time.Millisecond
	// checkInterval is how often the interface is checked for changes made by other programs.
	checkInterval = 2 * time.Second
)

var broadcastAddr = &packet.Addr{HardwareAddr: net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}}

// A Manager is the mode.Mode that provides the IP address that the other modes use.
type Manager struct {
	Configured  netip.Prefix // if zero, an address is picked automatically
	Avoid       netip.Addr   // an address that is never picked
	UseExternal bool         // whether to use an address that another program has given the interface
	Radio       func() status.Radio
	LinkWatcher *mode.ManagedLinkWatcher

	counters   mode.Counters
	mu         sync.Mutex
	link       mode.Link
	origin     string
	competitor net.HardwareAddr // another device that keeps using the same address, or nil
}

// Run implements mode.Mode.
func (m *Manager) Run(ctx context.Context) error {
	for {
		if ifi := m.radioInterface(); ifi != nil {
			err := m.maintain(ctx, ifi)
			if err != nil && m.isCurrent(ifi) && !isLinkDown(err) {
				return fmt.Errorf("give %s an address: %w\nThe daemon needs CAP_NET_ADMIN and CAP_NET_RAW", ifi.Name, err)
			}
		}
		if !wake.Sleep(ctx, radioPollInterval) {
			return nil
		}
	}
}

// radioInterface returns the radio's network interface, or nil if the radio is not up.
func (m *Manager) radioInterface() *net.Interface {
	if radio := m.Radio(); radio.State == status.RadioUp {
		if ifi, err := net.InterfaceByName(radio.Interface); err == nil && ifi.Flags&net.FlagUp != 0 && len(ifi.HardwareAddr) == 6 {
			return ifi
		}
	}
	return nil
}

func (m *Manager) isCurrent(ifi *net.Interface) bool {
	now := m.radioInterface()
	return now != nil && now.Index == ifi.Index && now.HardwareAddr.String() == ifi.HardwareAddr.String()
}

// maintain keeps an address on the interface. It returns when the interface changes, or when
// another program adds or changes the address that is to be used.
func (m *Manager) maintain(ctx context.Context, ifi *net.Interface) (err error) {
	kernel, err := openKernel(ifi)
	if err != nil {
		return err
	}
	defer func() {
		m.publish(ifi, netip.Prefix{}, "", nil)
		err = errors.Join(err, kernel.set(netip.Prefix{}), kernel.Close())
	}()
	external := m.externalAddress(kernel)
	if !external.IsValid() {
		return m.claimAndDefend(ctx, ifi, kernel)
	}
	m.publish(ifi, external, "from another program", nil)
	if err := kernel.set(netip.Prefix{}); err != nil {
		return err
	}
	for wake.Sleep(ctx, checkInterval) {
		if !m.isCurrent(ifi) || m.externalAddress(kernel) != external {
			break
		}
	}
	return nil
}

// externalAddress returns the address from another program that should be used, or zero if there is
// none.
func (m *Manager) externalAddress(kernel *kernel) netip.Prefix {
	if !m.UseExternal || m.Configured.IsValid() {
		return netip.Prefix{}
	}
	return kernel.external()
}

// claimAndDefend claims an address with ARP, sets it on the interface, and defends it against other
// devices.
func (m *Manager) claimAndDefend(ctx context.Context, ifi *net.Interface, kernel *kernel) error {
	conn, err := packet.Listen(ifi, packet.Datagram, etherTypeARP, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	c := newClaim([6]byte(ifi.HardwareAddr), m.Configured, m.Avoid)
	start := time.Now()
	origin := "picked"
	if c.configured {
		origin = "configured"
	}
	var applied netip.Prefix
	for checkAt := time.Duration(0); ; {
		now := time.Since(start)
		out, isDue := c.nextPacket(now)
		if now >= checkAt || c.usableAddress() != applied {
			if !m.isCurrent(ifi) || m.externalAddress(kernel).IsValid() {
				return nil
			}
			if err := kernel.set(c.usableAddress()); err != nil {
				return err
			}
			var competitor net.HardwareAddr
			if c.hasLastingConflict(now) {
				competitor = append(competitor, c.competitor[:]...)
			}
			applied = c.usableAddress()
			checkAt = now + checkInterval
			m.publish(ifi, applied, origin, competitor)
		}
		if isDue {
			_, _ = conn.WriteTo(out.marshal(), broadcastAddr) // a packet may be lost here, just as on the air
		}
		if err := m.receiveARP(conn, c, start, min(c.next, checkAt)); err != nil {
			return err
		}
	}
}

// receiveARP handles one ARP packet, if one arrives before the time start+until.
func (m *Manager) receiveARP(conn *packet.Conn, c *claim, start time.Time, until time.Duration) error {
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
	a, ok := parseARP(buf[:n])
	if !ok {
		return nil
	}
	conflict := c.receive(time.Since(start), a)
	if conflict {
		m.counters.Add("conflicts", 1)
	}
	return nil
}

// publish makes the current address known to the other modes and to Report.
func (m *Manager) publish(ifi *net.Interface, prefix netip.Prefix, origin string, competitor net.HardwareAddr) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.origin = origin
	m.competitor = competitor
	m.link = mode.Link{}
	if prefix.IsValid() {
		m.link = mode.Link{Interface: ifi.Name, Index: ifi.Index, Prefix: prefix}
	}
	m.LinkWatcher.Set(m.link)
}

// Report implements mode.Mode.
func (m *Manager) Report() mode.Report {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := mode.Report{Summary: "no address yet", Counters: m.counters.Snapshot()}
	if m.link.Prefix.IsValid() {
		r.Summary = "the address is " + m.origin
	}
	if m.competitor != nil {
		r.Health = []status.Warning{{
			Code: "address_conflict", Message: fmt.Sprintf("the device %s has the address %s too", m.competitor, m.link.Addr()),
			Hint: `Give one of the two another ` + "`address`" + ` under [ip], or "auto".`,
		}}
	}
	return r
}

// Serve implements mode.Mode. It has no work to do, but being served makes the address appear in
// the status like that of any other mode.
func (m *Manager) Serve(context.Context, mode.Link) error { return nil }

// Routes implements mode.Mode.
func (m *Manager) Routes() map[string]status.Route { return nil }
