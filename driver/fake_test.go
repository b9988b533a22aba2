package driver

import (
	"context"
	"net"
	"syscall"
	"time"

	"github.com/mdlayher/wifi"
)

// A fake is a card that keeps mac80211's rules about what may be asked when.
type fake struct {
	now       status
	region    string
	regionAt  time.Time // when the country that was asked for takes effect
	asked     string
	joined    *cell
	broadcast rate
	closed    int

	modes       []wifi.InterfaceType
	maxMTU      int
	ownBSSID    net.HardwareAddr // used in place of the one asked for
	silent      bool             // never confirms a join
	rejoins     bool             // joins an old cell when it comes up
	powerOnlyUp bool             // takes power save only while up, in any mode
	fail        map[string]error // by request; "*" is every change
	changes     int
	failAt      int // the number of the one change that fails
}

func newFake() *fake {
	return &fake{
		now:    status{kind: wifi.InterfaceTypeStation, up: true, mtu: 1500, powerSave: true},
		region: "00",
		modes:  []wifi.InterfaceType{wifi.InterfaceTypeStation, wifi.InterfaceTypeAdHoc},
		maxMTU: 2304,
		fail:   map[string]error{},
	}
}

func (f *fake) dial(string) (kernel, error) { return f, nil }

// try makes a change unless a fault is set, or the kernel's rule is broken.
func (f *fake) try(request string, allowed bool, refusal error, apply func()) error {
	f.changes++
	switch {
	case f.changes == f.failAt:
		return syscall.EIO
	case f.fail["*"] != nil:
		return f.fail["*"]
	case f.fail[request] != nil:
		return f.fail[request]
	case !allowed:
		return refusal
	}
	apply()
	return nil
}

func (f *fake) status() (status, error) { return f.now, nil }

func (f *fake) capabilities() (*wifi.PHY, error) {
	world := f.region == "00"
	return &wifi.PHY{SupportedIftypes: f.modes, BandAttributes: []wifi.BandAttributes{{
		FrequencyAttributes: []wifi.FrequencyAttrs{
			{Frequency: 2412}, {Frequency: 2437}, {Frequency: 2472, NoIR: world}, {Frequency: 2484, Disabled: true},
		},
		BitrateAttributes: []wifi.BitrateAttrs{{Bitrate: 1}, {Bitrate: 5.5}, {Bitrate: 11}, {Bitrate: 6}, {Bitrate: 12}},
	}, {
		FrequencyAttributes: []wifi.FrequencyAttrs{{Frequency: 5180, NoIR: world}, {Frequency: 5260, RadarDetection: true}},
		BitrateAttributes:   []wifi.BitrateAttrs{{Bitrate: 6}, {Bitrate: 12}},
	}, {}, {
		FrequencyAttributes: []wifi.FrequencyAttrs{{Frequency: 5955}},
	}}}, nil
}

func (f *fake) country() (string, error) {
	if f.asked == "GB" && time.Now().After(f.regionAt) {
		f.region = f.asked
	}
	return f.region, nil
}

func (f *fake) requestCountry(code string) error {
	return f.try("country", true, nil, func() { f.asked, f.regionAt = code, time.Now().Add(time.Second) })
}

func (f *fake) setUp(up bool) error {
	request := map[bool]string{true: "up", false: "down"}[up]
	return f.try(request, true, nil, func() {
		f.now.up, f.now.frequency, f.joined = up, 0, nil
		if up && f.rejoins && f.now.kind == wifi.InterfaceTypeAdHoc {
			f.joined = &cell{ssid: "old"}
		}
	})
}

func (f *fake) setType(t wifi.InterfaceType) error {
	return f.try("type", !f.now.up, syscall.EBUSY, func() { f.now.kind = t })
}

func (f *fake) setMTU(mtu int) error {
	return f.try("mtu", mtu <= f.maxMTU, syscall.EINVAL, func() { f.now.mtu = mtu })
}

func (f *fake) setPowerSave(on bool) error {
	allowed := f.now.kind == wifi.InterfaceTypeStation
	if f.powerOnlyUp {
		allowed = f.now.up
	}
	return f.try("power", allowed, syscall.EOPNOTSUPP, func() { f.now.powerSave = on })
}

func (f *fake) setBroadcastRate(r rate) error {
	return f.try("rate", f.joined != nil, syscall.EOPNOTSUPP, func() { f.broadcast = r })
}

func (f *fake) joinIBSS(ctx context.Context, c cell) (net.HardwareAddr, error) {
	if f.joined != nil {
		return nil, syscall.EALREADY
	}
	if f.ownBSSID != nil {
		c.bssid = f.ownBSSID
	}
	ready := f.now.up && f.now.kind == wifi.InterfaceTypeAdHoc
	if err := f.try("join", ready, syscall.ENETDOWN, func() { f.joined, f.now.frequency = &c, c.frequency }); err != nil {
		return nil, err
	}
	if f.silent {
		<-ctx.Done()
		return nil, context.Cause(ctx)
	}
	return c.bssid, nil
}

func (f *fake) leaveIBSS() error {
	return f.try("leave", f.joined != nil, syscall.EINVAL, func() { f.joined = nil })
}

func (f *fake) close() error {
	f.closed++
	return nil
}
