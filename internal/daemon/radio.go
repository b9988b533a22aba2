package daemon

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"

	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/status"
	"broadside/rawlink"
)

// A radio is the link and, unless the mode is "none", the card under it.
type radio struct {
	link   *rawlink.Link
	card   *driver.Card
	status status.Radio
	health []status.Warning
}

func openRadio(ctx context.Context, cfg config.Radio, log *slog.Logger) (_ *radio, err error) {
	r := &radio{status: status.Radio{Interface: cfg.Interface, Mode: cfg.Mode}}
	if cfg.Mode == config.ModeIBSS {
		if err := r.join(ctx, cfg, log); err != nil {
			return nil, err
		}
	}
	// After the join, which raises the MTU.
	if r.link, err = rawlink.Open(cfg.Interface, cfg.EtherType); err != nil {
		return nil, errors.Join(err, r.close())
	}
	r.status.Address, r.status.MTU = r.link.Addr().String(), r.link.MTU()
	return r, nil
}

func (r *radio) join(ctx context.Context, cfg config.Radio, log *slog.Logger) (err error) {
	r.card, err = driver.Join(ctx, driver.Config{
		Interface: cfg.Interface, Channel: cfg.Channel, SSID: cfg.SSID, BSSID: cfg.BSSID,
		Country: cfg.Country, BroadcastRate: cfg.BroadcastRate,
	})
	if err != nil {
		return err
	}
	state := r.card.State()
	r.status.Channel, r.status.SSID, r.status.BSSID = state.Channel, state.SSID, state.BSSID.String()
	log.Info("joined", "channel", state.Channel, "ssid", state.SSID, "bssid", r.status.BSSID)
	for _, message := range state.Warnings {
		log.Warn(message, "code", "radio_limited")
		r.health = append(r.health, status.Warning{
			Code: "radio_limited", Message: message, Hint: "The device goes on, but another card may do better.",
		})
	}
	return nil
}

// report adds to s how the interface is now.
func (r *radio) report(s *status.Status) {
	s.Radio, s.Health = r.status, append(s.Health, r.health...)
	s.Radio.State = "up"
	if iface, err := net.InterfaceByName(r.status.Interface); err != nil || iface.Flags&net.FlagUp == 0 {
		s.Radio.State = "down"
		s.Health = append(s.Health, status.Warning{
			Code: "radio_down", Message: "the interface " + r.status.Interface + " is down",
			Hint: "Bring it up with `ip link set " + r.status.Interface + " up`, or restart the daemon.",
		})
	}
	maps.Copy(s.Counters.Dropped, r.link.Drops())
}

func (r *radio) close() (err error) {
	if r.link != nil {
		_ = r.link.Close() // the engine closes it first, to stop its reader
	}
	if r.card != nil {
		err = r.card.Close()
	}
	return err
}
