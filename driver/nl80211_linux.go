package driver

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"
)

func hasAttribute(m genetlink.Message, want netlink.Attribute) bool {
	return slices.Equal(attribute(m.Data, want.Type), want.Data)
}

func (k *linux) ifindex() netlink.Attribute {
	return uint32Attr(unix.NL80211_ATTR_IFINDEX, uint32(k.index))
}

func (k *linux) request(cmd uint8, flags netlink.HeaderFlags, attrs ...netlink.Attribute) ([]genetlink.Message, error) {
	return k.execute(cmd, flags, append(attrs, k.ifindex())...)
}

func (k *linux) execute(cmd uint8, flags netlink.HeaderFlags, attrs ...netlink.Attribute) ([]genetlink.Message, error) {
	data, err := netlink.MarshalAttributes(attrs)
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
	return len(replies) > 0 && hasAttribute(replies[0], powerSaveAttr(true)), err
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

// deleteP2P deletes a P2P device. It rebuilds the 64-bit device id from the phy, because
// package wifi truncates the id to an int.
func (k *linux) deleteP2P(device int) error {
	id := netlink.Attribute{Type: unix.NL80211_ATTR_WDEV, Data: binary.NativeEndian.AppendUint64(nil, uint64(k.phy)<<32|uint64(uint32(device)))}
	_, err := k.execute(unix.NL80211_CMD_DEL_INTERFACE, netlink.Acknowledge, id)
	return err
}

func (k *linux) deleteStation(a net.HardwareAddr) error {
	return k.command(unix.NL80211_CMD_DEL_STATION, netlink.Attribute{Type: unix.NL80211_ATTR_MAC, Data: a})
}

func (k *linux) leave(c cell) error {
	if c.ocb {
		return k.command(unix.NL80211_CMD_LEAVE_OCB)
	}
	return k.command(unix.NL80211_CMD_LEAVE_IBSS)
}

func (k *linux) join(ctx context.Context, c cell) (net.HardwareAddr, error) {
	width := uint32(unix.NL80211_CHAN_WIDTH_20_NOHT)
	if c.width == halfWidth {
		width = unix.NL80211_CHAN_WIDTH_10
	} else if c.ht {
		width = unix.NL80211_CHAN_WIDTH_20
	}
	attrs := []netlink.Attribute{
		uint32Attr(unix.NL80211_ATTR_WIPHY_FREQ, uint32(c.frequency)),
		uint32Attr(unix.NL80211_ATTR_CHANNEL_WIDTH, width),
	}
	if c.ocb {
		return nil, k.command(unix.NL80211_CMD_JOIN_OCB, attrs...)
	}
	attrs = append(attrs, netlink.Attribute{Type: unix.NL80211_ATTR_SSID, Data: []byte(c.ssid)}, netlink.Attribute{Type: unix.NL80211_ATTR_FREQ_FIXED})
	if len(c.bssid) > 0 {
		attrs = append(attrs, netlink.Attribute{Type: unix.NL80211_ATTR_MAC, Data: c.bssid})
	}
	// The BSSID comes from the kernel's event and not from the scan table, whose
	// entry for the cell any neighbour's beacon can rewrite.
	event, err := k.await(ctx, func() (eventFilter, error) {
		return eventFilter{unix.NL80211_CMD_JOIN_IBSS, []netlink.Attribute{k.ifindex()}}, k.command(unix.NL80211_CMD_JOIN_IBSS, attrs...)
	})
	return attribute(event, unix.NL80211_ATTR_MAC), err
}

func (k *linux) send(ctx context.Context, frame []byte) (bool, error) {
	event, err := k.await(ctx, func() (eventFilter, error) {
		replies, err := k.request(unix.NL80211_CMD_FRAME, 0, netlink.Attribute{Type: unix.NL80211_ATTR_FRAME, Data: frame})
		return k.txStatusFilter(replies), err
	})
	return attribute(event, unix.NL80211_ATTR_ACK) != nil, err
}
