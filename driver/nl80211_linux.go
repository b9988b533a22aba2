package driver

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"
)

func uint32Attr(kind uint16, v uint32) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: binary.NativeEndian.AppendUint32(nil, v)}
}

// attribute returns the value of one attribute of m, or nil.
func attribute(m genetlink.Message, kind uint16) []byte {
	attrs, _ := netlink.UnmarshalAttributes(m.Data)
	for _, a := range attrs {
		if a.Type == kind {
			return a.Data
		}
	}
	return nil
}

func has(m genetlink.Message, want netlink.Attribute) bool {
	return slices.Equal(attribute(m, want.Type), want.Data)
}

func (k *linux) ifindex() netlink.Attribute {
	return uint32Attr(unix.NL80211_ATTR_IFINDEX, uint32(k.index))
}

func (k *linux) request(cmd uint8, flags netlink.HeaderFlags, attrs ...netlink.Attribute) ([]genetlink.Message, error) {
	data, err := netlink.MarshalAttributes(append(attrs, k.ifindex()))
	if err != nil {
		return nil, err
	}
	m := genetlink.Message{Header: genetlink.Header{Command: cmd, Version: k.family.Version}, Data: data}
	return k.nl80211.Execute(m, k.family.ID, netlink.Request|flags)
}

func (k *linux) command(cmd uint8, attrs ...netlink.Attribute) error {
	_, err := k.request(cmd, netlink.Acknowledge, attrs...)
	return err
}

func (k *linux) setType(t wifi.InterfaceType) error {
	return k.command(unix.NL80211_CMD_SET_INTERFACE, uint32Attr(unix.NL80211_ATTR_IFTYPE, uint32(t)))
}

func (k *linux) powerSave() (bool, error) {
	replies, err := k.request(unix.NL80211_CMD_GET_POWER_SAVE, 0)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return false, nil
	}
	return len(replies) > 0 && has(replies[0], powerSaveAttr(true)), err
}

func (k *linux) setPowerSave(on bool) error {
	return k.command(unix.NL80211_CMD_SET_POWER_SAVE, powerSaveAttr(on))
}

func powerSaveAttr(on bool) netlink.Attribute {
	if on {
		return uint32Attr(unix.NL80211_ATTR_PS_STATE, unix.NL80211_PS_ENABLED)
	}
	return uint32Attr(unix.NL80211_ATTR_PS_STATE, unix.NL80211_PS_DISABLED)
}

func (k *linux) setBroadcastRate(r rate) error {
	return k.command(unix.NL80211_CMD_SET_MCAST_RATE, uint32Attr(unix.NL80211_ATTR_MCAST_RATE, uint32(r)))
}

func (k *linux) leaveIBSS() error { return k.command(unix.NL80211_CMD_LEAVE_IBSS) }

// joinIBSS learns the BSSID from the kernel's event and not from the scan
// table, whose entry for the cell any neighbour's beacon can rewrite.
func (k *linux) joinIBSS(ctx context.Context, c cell) (net.HardwareAddr, error) {
	events, err := k.subscribe(unix.NL80211_MULTICAST_GROUP_MLME)
	if err != nil {
		return nil, err
	}
	defer events.Close()
	defer context.AfterFunc(ctx, func() { _ = events.SetReadDeadline(time.Now()) })()

	err = k.command(unix.NL80211_CMD_JOIN_IBSS,
		netlink.Attribute{Type: unix.NL80211_ATTR_SSID, Data: []byte(c.ssid)},
		netlink.Attribute{Type: unix.NL80211_ATTR_MAC, Data: c.bssid},
		netlink.Attribute{Type: unix.NL80211_ATTR_FREQ_FIXED},
		uint32Attr(unix.NL80211_ATTR_WIPHY_FREQ, uint32(c.frequency)))
	for err == nil {
		var msgs []genetlink.Message
		msgs, _, err = events.Receive()
		for _, m := range msgs {
			if m.Header.Command == unix.NL80211_CMD_JOIN_IBSS && has(m, k.ifindex()) {
				return attribute(m, unix.NL80211_ATTR_MAC), nil
			}
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return nil, err
}

// subscribe uses a socket of its own, so that no event is taken for a reply.
func (k *linux) subscribe(group string) (*genetlink.Conn, error) {
	i := slices.IndexFunc(k.family.Groups, func(g genetlink.MulticastGroup) bool { return g.Name == group })
	if i < 0 {
		return nil, unix.EOPNOTSUPP
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	if err := conn.JoinGroup(k.family.Groups[i].ID); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}
