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

// An awaited is an event of one kind that has all of some attributes.
type awaited struct {
	command uint8
	marks   []netlink.Attribute
}

func (a awaited) is(m genetlink.Message) bool {
	return m.Header.Command == a.command && !slices.ContainsFunc(a.marks, func(mark netlink.Attribute) bool { return !has(m, mark) })
}

// fateOf takes the kernel's reply to a frame. Its cookie tells that frame's report
// from a late one about the frame before.
func (k *linux) fateOf(replies []genetlink.Message) awaited {
	a := awaited{unix.NL80211_CMD_FRAME_TX_STATUS, []netlink.Attribute{k.ifindex()}}
	for _, m := range replies {
		a.marks = append(a.marks, netlink.Attribute{Type: unix.NL80211_ATTR_COOKIE, Data: attribute(m.Data, unix.NL80211_ATTR_COOKIE)})
	}
	return a
}

// await returns the attributes of the event that ends the request which ask makes.
func (k *linux) await(ctx context.Context, ask func() (awaited, error)) ([]byte, error) {
	events, err := k.subscribe(unix.NL80211_MULTICAST_GROUP_MLME)
	if err != nil {
		return nil, err
	}
	defer events.Close()
	defer context.AfterFunc(ctx, func() { _ = events.SetReadDeadline(time.Now()) })()

	want, err := ask()
	for err == nil {
		var msgs []genetlink.Message
		msgs, _, err = events.Receive()
		for _, m := range msgs {
			if want.is(m) {
				return m.Data, nil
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
