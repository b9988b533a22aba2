package driver

import (
	"context"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/mdlayher/wifi"
)

// A fakeKernel simulates one card, and follows mac80211's rules about which requests are
// allowed in which state.
type fakeKernel struct {
	now        status
	region     string
	regionAt   time.Time // when the country that was asked for takes effect
	asked      string
	joined     *cell
	broadcast  rate
	closed     int
	table      []Station
	otherCards otherInterfaces

	driver      string
	modes       []wifi.InterfaceType
	maxMTU      int
	htIBSS      bool
	silent      bool             // never confirms a join
	rejoins     bool             // joins an old cell when it comes up
	powerOnlyUp bool             // accepts power save only while up, in any mode
	fail        map[string]error // the error for each request name; "*" applies to every change
	changes     int
	failAt      int // the number of the one change that fails
}

func newFakeKernel() *fakeKernel {
	return &fakeKernel{
		now: status{name: "wlan0", settings: settings{
			kind: wifi.InterfaceTypeStation, up: true, mtu: 1500, address: [6]byte{0, 1, 2, 3, 4, 5}, powerSave: true, ipv6: true,
		}},
		driver: "fake",
		htIBSS: true,
		region: "00",
		modes:  []wifi.InterfaceType{wifi.InterfaceTypeStation, wifi.InterfaceTypeAdHoc, wifi.InterfaceTypeOCB},
		maxMTU: 2304,
		fail:   map[string]error{},
	}
}

func (f *fakeKernel) dial(string) (kernel, error) { return f, nil }

// try applies a change, unless the test has set an error for it or the kernel would not
// allow it.
func (f *fakeKernel) try(request string, allowed bool, refusal error, apply func()) error {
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

func (f *fakeKernel) status() (status, error)                   { return f.now, f.fail["status"] }
func (f *fakeKernel) otherInterfaces() (otherInterfaces, error) { return f.otherCards, nil }
func (f *fakeKernel) stations() ([]Station, error)              { return f.table, nil }

func (f *fakeKernel) capabilities() (capabilities, error) {
	world := f.region == "00"
	return capabilities{driver: f.driver, modes: f.modes, htIBSS: f.htIBSS, bands: []wifi.BandAttributes{{
		HTCapabilities: &wifi.HTCapabilities{},
		FrequencyAttributes: []wifi.FrequencyAttrs{
			{Frequency: 2412}, {Frequency: 2437}, {Frequency: 2472, NoIR: world}, {Frequency: 2484, Disabled: true},
		},
		BitrateAttributes: []wifi.BitrateAttrs{{Bitrate: 1}, {Bitrate: 5.5}, {Bitrate: 11}, {Bitrate: 6}, {Bitrate: 12}},
	}, {
		FrequencyAttributes: []wifi.FrequencyAttrs{{Frequency: 5180, NoIR: world}, {Frequency: 5260, RadarDetection: true}, {Frequency: 4910}, {Frequency: 5900, Disabled: world}},
		BitrateAttributes:   []wifi.BitrateAttrs{{Bitrate: 6}, {Bitrate: 12}},
	}, {}, {
		FrequencyAttributes: []wifi.FrequencyAttrs{{Frequency: 5955}},
	}}}, nil
}

func (f *fakeKernel) country() (string, error) {
	if (f.asked == "GB" || f.asked == "00") && f.region != "98" && time.Now().After(f.regionAt) {
		f.region = f.asked
	}
	return f.region, nil
}

func (f *fakeKernel) requestCountry(code string) error {
	return f.try("country", true, nil, func() { f.asked, f.regionAt = code, time.Now().Add(time.Second) })
}

func (f *fakeKernel) setUp(up bool) error {
	request := map[bool]string{true: "up", false: "down"}[up]
	return f.try(request, !up || !f.now.blocked && !f.now.hardBlocked, errSoftBlock, func() {
		f.now.up = up
		f.leaveCell()
		if up && f.rejoins && f.now.kind == wifi.InterfaceTypeAdHoc {
			f.joined = &cell{ssid: "old"}
		}
	})
}

// leaveCell takes the card out of its cell.
func (f *fakeKernel) leaveCell() {
	if f.now.carrier {
		f.now.carrierLosses++
	}
	f.now.carrier, f.now.frequency, f.now.ssid, f.joined, f.table, f.broadcast = false, 0, "", nil, nil, 0
}

func (f *fakeKernel) setBlocked(soft bool) error {
	return f.try("block", true, nil, func() {
		f.now.blocked = soft
		if soft {
			f.now.up = false
			f.leaveCell()
		}
	})
}

func (f *fakeKernel) setAddress(a [6]byte) error {
	return f.try("address", !f.now.up, syscall.EBUSY, func() { f.now.address = a })
}

func (f *fakeKernel) setIPv6(on bool) error {
	return f.try("ipv6", true, nil, func() { f.now.ipv6 = on })
}

func (f *fakeKernel) setLinkLocal(how linkLocal) error {
	return f.try("link-local", true, nil, func() { f.now.linkLocal = how })
}

func (f *fakeKernel) deleteP2P(device int) error {
	return f.try("p2p", slices.Contains(f.otherCards.p2p, device), syscall.ENODEV, func() { f.otherCards.p2p = nil })
}

func (f *fakeKernel) deleteStation(a net.HardwareAddr) error {
	if f.now.kind != wifi.InterfaceTypeAdHoc {
		return syscall.EINVAL
	}
	i := slices.IndexFunc(f.table, func(s Station) bool { return slices.Equal(s.Address, a) })
	return f.try("station", i >= 0, syscall.ENOENT, func() { f.table = slices.Delete(f.table, i, i+1) })
}

func (f *fakeKernel) setType(t wifi.InterfaceType) error {
	return f.try("type", !f.now.up, syscall.EBUSY, func() { f.now.kind = t })
}

func (f *fakeKernel) setMTU(mtu int) error {
	return f.try("mtu", mtu <= f.maxMTU, syscall.EINVAL, func() { f.now.mtu = mtu })
}

func (f *fakeKernel) setPowerSave(on bool) error {
	allowed := f.now.kind == wifi.InterfaceTypeStation
	if f.powerOnlyUp {
		allowed = f.now.up
	}
	return f.try("power", allowed, syscall.EOPNOTSUPP, func() { f.now.powerSave = on })
}

func (f *fakeKernel) setBroadcastRate(r rate) error {
	return f.try("rate", f.joined != nil, syscall.EOPNOTSUPP, func() { f.broadcast = r })
}

func (f *fakeKernel) join(ctx context.Context, c cell) (net.HardwareAddr, error) {
	switch {
	case f.joined != nil:
		return nil, syscall.EALREADY
	case c.ht && (!f.htIBSS || f.fail["ht"] != nil):
		return nil, syscall.EINVAL
	}
	ready := f.now.up && f.now.kind == map[bool]wifi.InterfaceType{false: wifi.InterfaceTypeAdHoc, true: wifi.InterfaceTypeOCB}[c.ocb]
	err := f.try("join", ready, syscall.ENETDOWN, func() {
		f.joined, f.now.frequency, f.now.ssid, f.now.carrier = &c, c.frequency, c.ssid, !f.silent
	})
	if err == nil && f.silent {
		<-ctx.Done()
		err = context.Cause(ctx)
	}
	return c.bssid, err
}

func (f *fakeKernel) send(context.Context, []byte) (bool, error) { return false, syscall.EOPNOTSUPP }

func (f *fakeKernel) leave(cell) error {
	return f.try("leave", f.joined != nil, syscall.ENOLINK, f.leaveCell)
}

func (f *fakeKernel) close() error {
	f.closed++
	return nil
}
