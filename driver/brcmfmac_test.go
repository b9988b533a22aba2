package driver

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mdlayher/wifi"
)

// A brcmfmac simulates a Raspberry Pi's built-in WiFi. It behaves like the functions in
// Linux's brcmfmac/cfg80211.c that are named below. Its firmware behaves as reported in
// raspberrypi/linux#4429 and Infineon/ifx-wireless-drivers#1.
type brcmfmac struct {
	*fakeKernel
	inRange     *[]net.HardwareAddr // the BSSIDs of the cells in range that have the SSID
	bssid       net.HardwareAddr
	undescribed bool // brcmf_inform_ibss fails
}

func newBrcmfmac(inRange *[]net.HardwareAddr) *brcmfmac {
	f := newFakeKernel()
	f.maxMTU = 1500                     // the driver keeps the default from ether_setup
	f.htIBSS = false                    // so nl80211 refuses an HT join
	f.modes = f.modes[:2]               // no OCB
	f.fail["rate"] = syscall.EOPNOTSUPP // it has no set_mcast_rate
	f.otherCards.p2p = []int{2}         // created by wpa_supplicant
	return &brcmfmac{fakeKernel: f, inRange: inRange}
}

func (b *brcmfmac) dial(string) (kernel, error) { return b, nil }

// In brcmf_vif_change_validate, no combination of several interfaces includes ad-hoc mode.
func (b *brcmfmac) setType(t wifi.InterfaceType) error {
	return b.try("type", t != wifi.InterfaceTypeAdHoc || len(b.otherCards.p2p) == 0, syscall.EBUSY, func() { b.now.kind = t })
}

// brcmf_cfg80211_set_power_mgmt accepts the setting in any mode, and keeps it while the
// link is down.
func (b *brcmfmac) setPowerSave(on bool) error {
	return b.try("power", true, nil, func() { b.now.powerSave = on })
}

// brcmf_cfg80211_get_station_ibss gives the whole card's figures for any address.
func (b *brcmfmac) stations() ([]Station, error) {
	return []Station{{Address: net.HardwareAddr{2, 0, 0, 0, 0, 1}, SignalDBm: -40, SendRate: 1}}, nil
}

// brcmf_cfg80211_join_ibss leaves the join to the firmware, which scans and then makes up
// a BSSID. The reports disagree on whether it finds a cell when it is given a BSSID, so
// this simulation assumes that it does not. brcmf_notify_connect_status then turns the
// carrier on.
func (b *brcmfmac) join(ctx context.Context, c cell) (net.HardwareAddr, error) {
	if _, err := b.fakeKernel.join(ctx, c); err != nil {
		return nil, err
	}
	time.Sleep(time.Second)
	b.bssid = net.HardwareAddr{0xe6, 0, 0, 0, 0, byte(b.changes)}
	if len(c.bssid) == 0 && len(*b.inRange) > 0 {
		b.bssid = (*b.inRange)[0]
	}
	if b.undescribed {
		<-ctx.Done()
		return nil, context.Cause(ctx)
	}
	return b.bssid, nil
}

func TestPiWorksWithinItsLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pi := newBrcmfmac(new([]net.HardwareAddr))
		found := pi.now
		card := mustJoinFake(t, pi.dial, defaultConfig())
		s := card.State()
		if s.MTU != 1500 || s.HT || s.PowerSave || s.BroadcastRate != 1 || !s.OtherCell || !slices.Equal(s.BSSID, pi.bssid) {
			t.Errorf("the state is %+v", s)
		}
		if len(s.Warnings) != 1 || !strings.Contains(s.Warnings[0], "broadcast at 12") {
			t.Errorf("the warnings are %q", s.Warnings)
		}
		if stations, err := card.Stations(); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("the card's own figures were reported as stations: %v, %v", stations, err)
		}
		if err := errors.Join(card.Check(), card.Close()); err != nil {
			t.Error(err)
		}
		expectRestored(t, pi.fakeKernel, found)
	})
}

func TestPiFindsAnotherCellByRejoining(t *testing.T) {
	for name, c := range map[string]struct {
		cell      net.HardwareAddr
		otherCell bool
	}{
		"another Pi's": {net.HardwareAddr{0xe6, 7, 7, 7, 7, 7}, true},
		"the fleet's":  {net.HardwareAddr(defaultBSSID), false},
	} {
		inVirtualTime(t, name, func(t *testing.T) {
			var inRange []net.HardwareAddr
			card := mustJoinFake(t, newBrcmfmac(&inRange).dial, defaultConfig())
			if err := card.Rejoin(t.Context()); err != nil || !card.State().OtherCell {
				t.Fatalf("alone, the state is %+v: %v", card.State(), err)
			}
			inRange = append(inRange, c.cell)
			err := errors.Join(card.Rejoin(t.Context()), card.Check())
			if s := card.State(); err != nil || !slices.Equal(s.BSSID, c.cell) || s.OtherCell != c.otherCell || len(s.Warnings) != 1 {
				t.Errorf("in range, the state is %+v: %v", s, err)
			}
		})
	}
}

func TestPiWithCarrierButNoConfirmationCountsAsJoined(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pi := newBrcmfmac(new([]net.HardwareAddr))
		pi.undescribed = true
		if s := mustJoinFake(t, pi.dial, defaultConfig()).State(); !s.OtherCell || s.BSSID != nil {
			t.Errorf("the state is %+v", s)
		}
	})
}

func TestPiWhoseP2PDeviceStaysIsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pi := newBrcmfmac(nil)
		pi.fail["p2p"] = syscall.EIO
		found := pi.now
		if _, err := join(t.Context(), defaultConfig(), pi.dial); !isKind(err, Busy) || !strings.Contains(err.Error(), "wpa_supplicant") {
			t.Errorf("got %v", err)
		}
		expectRestored(t, pi.fakeKernel, found)
	})
}
