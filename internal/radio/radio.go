// Package radio keeps a link open for as long as the daemon runs.
package radio

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"sync"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/node"
	"broadside/internal/status"
	"broadside/rawlink"
)

// Traffic is what uses the radio.
type Traffic interface {
	// Carry moves frames over link until ctx ends, when it returns nil, or the link
	// fails. It closes the link, and every contact ends with it.
	Carry(ctx context.Context, link *rawlink.Link) error
	// Neighbours returns the peers in range.
	Neighbours() []node.Neighbour
}

// A Keeper looks after the card and the link. Its methods are safe from any
// goroutine, and all but Run return at once.
type Keeper struct {
	cfg config.Radio
	log *slog.Logger

	mu     sync.Mutex
	link   *rawlink.Link
	status status.Radio
	health []status.Warning
}

// New touches nothing yet.
func New(cfg config.Radio, log *slog.Logger) *Keeper {
	return &Keeper{cfg: cfg, log: log, status: status.Radio{Interface: cfg.Interface, Mode: cfg.Mode, State: "down"}}
}

// Run gives traffic the radio until ctx ends. An error ends the daemon.
func (k *Keeper) Run(ctx context.Context, traffic Traffic) (err error) {
	cfg := k.cfg
	var state driver.State
	if cfg.Mode == config.ModeIBSS {
		card, joinErr := driver.Join(ctx, driver.Config{
			Interface: cfg.Interface, Channel: cfg.Channel, SSID: cfg.SSID, BSSID: cfg.BSSID,
			Country: cfg.Country, BroadcastRate: cfg.BroadcastRate,
		})
		if joinErr != nil {
			return joinErr
		}
		defer func() { err = errors.Join(err, card.Close()) }()
		state = card.State()
		k.log.Info("joined", "channel", state.Channel, "ssid", state.SSID, "bssid", state.BSSID.String())
	}
	// After the join, which raises the MTU.
	link, err := rawlink.Open(cfg.Interface, cfg.EtherType)
	if err != nil {
		return err
	}
	k.mu.Lock()
	k.link, k.status.State, k.status.Address, k.status.MTU = link, status.RadioUp, link.Addr().String(), link.MTU()
	k.status.Channel, k.status.SSID, k.status.BSSID = state.Channel, state.SSID, state.BSSID.String()
	for _, message := range state.Warnings {
		k.log.Warn(message, "code", "radio_limited")
		k.health = append(k.health, status.Warning{
			Code: "radio_limited", Message: message, Hint: "The device goes on, but another card may do better.",
		})
	}
	k.mu.Unlock()
	return traffic.Carry(ctx, link)
}

// State returns how the radio is now.
func (k *Keeper) State() status.Radio {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.status
}

// Health returns the radio's warnings. It is asked every second, and must be cheap.
func (k *Keeper) Health() []status.Warning {
	k.mu.Lock()
	defer k.mu.Unlock()
	if iface, err := net.InterfaceByName(k.cfg.Interface); err != nil || iface.Flags&net.FlagUp == 0 {
		return []status.Warning{{
			Code: "radio_down", Message: "the interface " + k.cfg.Interface + " is down",
			Hint: "Bring it up with `ip link set " + k.cfg.Interface + " up`, or restart the daemon.",
		}}
	}
	return k.health
}

// Drops counts by reason the frames that all links since the start have dropped.
func (k *Keeper) Drops() map[string]uint64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.link == nil {
		return nil
	}
	return maps.Clone(k.link.Drops())
}

// Signal returns how strongly a peer was last heard, in dBm, or 0 if that is not
// known. It is called with the node's lock held, so it may not wait for the kernel
// or for a call to Traffic.
func (k *Keeper) Signal(rawlink.Addr) int { return 0 }
