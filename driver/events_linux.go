package driver

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// An eventFilter matches the events that have a given command and all the given
// attributes.
type eventFilter struct {
	command uint8
	attrs   []netlink.Attribute
}

func (f eventFilter) matches(m genetlink.Message) bool {
	return m.Header.Command == f.command && !slices.ContainsFunc(f.attrs, func(attr netlink.Attribute) bool { return !hasAttribute(m, attr) })
}

// txStatusFilter returns a filter for the transmit status of a frame, given the kernel's
// replies to the request to send it. The cookie in the reply distinguishes this frame's
// status from a late one for the previous frame.
func (k *linux) txStatusFilter(replies []genetlink.Message) eventFilter {
	f := eventFilter{unix.NL80211_CMD_FRAME_TX_STATUS, []netlink.Attribute{k.ifindex()}}
	for _, m := range replies {
		f.attrs = append(f.attrs, netlink.Attribute{Type: unix.NL80211_ATTR_COOKIE, Data: attribute(m.Data, unix.NL80211_ATTR_COOKIE)})
	}
	return f
}

// await calls request, waits for the event that matches the filter which request returns,
// and returns that event's attributes.
func (k *linux) await(ctx context.Context, request func() (eventFilter, error)) ([]byte, error) {
	events, err := k.subscribe(unix.NL80211_MULTICAST_GROUP_MLME)
	if err != nil {
		return nil, err
	}
	defer events.Close()
	defer context.AfterFunc(ctx, func() { _ = events.SetReadDeadline(time.Now()) })()

	want, err := request()
	for err == nil {
		var msgs []genetlink.Message
		msgs, _, err = events.Receive()
		for _, m := range msgs {
			if want.matches(m) {
				return m.Data, nil
			}
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return nil, err
}

// subscribe joins a multicast group on a separate socket, so that no event is mistaken for
// the reply to a request.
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
