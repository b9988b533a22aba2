package driver

import (
	"testing"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

func TestStatusOfAnotherFrameIsIgnored(t *testing.T) {
	message := func(command uint8, index uint32, cookie uint64) genetlink.Message {
		attrs := netlink.NewAttributeEncoder()
		attrs.Uint32(unix.NL80211_ATTR_IFINDEX, index)
		attrs.Uint64(unix.NL80211_ATTR_COOKIE, cookie)
		data, err := attrs.Encode()
		if err != nil {
			t.Fatal(err)
		}
		return genetlink.Message{Header: genetlink.Header{Command: command}, Data: data}
	}
	const frame, report = unix.NL80211_CMD_FRAME, unix.NL80211_CMD_FRAME_TX_STATUS
	want := (&linux{index: 3}).txStatusFilter([]genetlink.Message{message(frame, 3, 8)})
	if !want.matches(message(report, 3, 8)) {
		t.Error("its own report was ignored")
	}
	for name, other := range map[string]genetlink.Message{
		"the frame before": message(report, 3, 7), "another card's": message(report, 4, 8), "another event": message(frame, 3, 8),
	} {
		if want.matches(other) {
			t.Errorf("%s was mistaken for it", name)
		}
	}
}
