package driver

import (
	"context"
	"errors"
	"math"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/wifi"
)

func usual() Config {
	return Config{Interface: "wlan0", Channel: 6, Country: "gb", BroadcastRate: 12}
}

// inVirtualTime runs a subtest in which timeouts cost nothing.
func inVirtualTime(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func expectRestored(t *testing.T, f *fake, found status) {
	t.Helper()
	if f.now != found || f.joined != nil || f.closed != 1 {
		t.Errorf("the card is %+v in cell %v, closed %d times; it was found %+v", f.now, f.joined, f.closed, found)
	}
}

func TestJoinAndGiveBack(t *testing.T) {
	other := net.HardwareAddr{6, 1, 2, 3, 4, 5}
	for name, c := range map[string]struct {
		arrange func(*fake, *Config, *State)
		warning string
	}{
		"station that is up":   {func(*fake, *Config, *State) {}, ""},
		"station that is down": {func(f *fake, _ *Config, _ *State) { f.now.up = false }, ""},
		"left in a cell": {func(f *fake, _ *Config, _ *State) {
			f.now, f.joined = status{kind: wifi.InterfaceTypeAdHoc, up: true, mtu: 2304, powerSave: true}, &cell{ssid: "old"}
		}, ""},
		"rejoins when it comes up": {func(f *fake, _ *Config, _ *State) { f.rejoins = true }, ""},
		"5 GHz": {func(_ *fake, c *Config, s *State) {
			c.Channel, s.Channel, s.FrequencyMHz = 36, 36, 5180
		}, ""},
		"own cell": {func(_ *fake, c *Config, s *State) {
			c.SSID, c.BSSID, s.SSID, s.BSSID = "fleet", other, "fleet", other
		}, ""},
		"no country or rate": {func(_ *fake, c *Config, s *State) {
			c.Country, c.BroadcastRate, s.Country, s.BroadcastRate = "", 0, "00", 1
		}, ""},
		"MTU up to 1500":           {func(f *fake, _ *Config, s *State) { f.maxMTU, s.MTU = 1500, 1500 }, ""},
		"MTU up to 2303":           {func(f *fake, _ *Config, s *State) { f.maxMTU, s.MTU = 2303, 2303 }, ""},
		"MTU found too large":      {func(f *fake, _ *Config, _ *State) { f.maxMTU, f.now.mtu = 9000, 4000 }, ""},
		"power save only while up": {func(f *fake, _ *Config, _ *State) { f.now.up, f.powerOnlyUp = false, true }, ""},
		"power save stuck": {func(f *fake, _ *Config, s *State) {
			f.fail["power"], s.PowerSave = syscall.EOPNOTSUPP, true
		}, "power save"},
		"no broadcast rate": {func(f *fake, _ *Config, s *State) {
			f.fail["rate"], s.BroadcastRate = syscall.EOPNOTSUPP, 1
		}, "at 12 Mbit/s and uses 1"},
		"rate between two": {func(_ *fake, c *Config, s *State) {
			c.BroadcastRate, s.BroadcastRate = 5.9, 5.5
		}, "uses 5.5"},
		"BSSID ignored":   {func(f *fake, _ *Config, s *State) { f.ownBSSID, s.BSSID = other, other }, "BSSID 06:01"},
		"unknown country": {func(_ *fake, c *Config, s *State) { c.Country, s.Country = "UK", "00" }, "wireless-regdb"},
	} {
		inVirtualTime(t, name, func(t *testing.T) {
			f, cfg := newFake(), usual()
			want := State{
				Channel: 6, FrequencyMHz: 2437, SSID: "broadside", BSSID: net.HardwareAddr{2, 0x42, 0x53, 0x49, 0x44, 0x45},
				Country: "GB", MTU: 2304, BroadcastRate: 12,
			}
			c.arrange(f, &cfg, &want)
			found := f.now
			card, err := join(t.Context(), cfg, f.dial)
			if err != nil {
				t.Fatal(err)
			}

			got := card.State()
			if w := strings.Join(got.Warnings, "\n"); !strings.Contains(w, c.warning) || (w == "") != (c.warning == "") {
				t.Errorf("warnings are %q, want %q", w, c.warning)
			}
			got.Warnings = nil
			if diff := cmp.Diff(want, got); diff != "" {
				t.Errorf("state (-want +got):\n%s", diff)
			}
			if f.joined.ssid != want.SSID || max(1, f.broadcast.mbits()) != want.BroadcastRate {
				t.Errorf("the card is in %q at rate %d", f.joined.ssid, f.broadcast)
			}

			if err := errors.Join(card.Close(), card.Close()); err != nil {
				t.Error(err)
			}
			expectRestored(t, f, found)
		})
	}
}

func TestRefusalNamesTheCause(t *testing.T) {
	for name, c := range map[string]struct {
		arrange   func(*fake, *Config)
		want      string
		untouched bool
	}{
		"disabled channel": {func(_ *fake, c *Config) { c.Channel = 14 }, "GB: choose one of 1, 6, 13, 36", true},
		"radar channel":    {func(_ *fake, c *Config) { c.Channel = 52 }, "channel 52 is not allowed", true},
		"6 GHz":            {func(_ *fake, c *Config) { c.Channel = 191 }, "channel 191 is not allowed", true},
		"no country":       {func(_ *fake, c *Config) { c.Channel, c.Country = 36, "" }, "one of 1, 6; setting the country", true},
		"unknown country":  {func(_ *fake, c *Config) { c.Channel, c.Country = 36, "UK" }, "did not take country UK", true},
		"no IBSS":          {func(f *fake, _ *Config) { f.modes = f.modes[:1] }, "no ad-hoc (IBSS) mode", true},
		"no capability":    {func(f *fake, _ *Config) { f.fail["*"] = syscall.EPERM }, "CAP_NET_ADMIN", true},
		"rfkill":           {func(f *fake, _ *Config) { f.now.up, f.fail["up"] = false, errBlocked }, "rfkill unblock", false},
		"busy":             {func(f *fake, _ *Config) { f.fail["type"] = syscall.EBUSY }, "wpa_supplicant", false},
		"never confirmed":  {func(f *fake, _ *Config) { f.silent = true }, "never confirmed", false},
	} {
		inVirtualTime(t, name, func(t *testing.T) {
			f, cfg := newFake(), usual()
			c.arrange(f, &cfg)
			found := f.now
			if _, err := join(t.Context(), cfg, f.dial); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q in it", err, c.want)
			}
			expectRestored(t, f, found)
			if c.untouched && f.changes > 1 {
				t.Errorf("%d changes were tried, want at most the country", f.changes)
			}
		})
	}
}

func TestBadConfigNeverReachesTheKernel(t *testing.T) {
	for want, cfg := range map[string]Config{
		"no interface":     {},
		"shorten it to 32": {Interface: "w", SSID: strings.Repeat("é", 17)},
		"BSSID 03:":        {Interface: "w", BSSID: net.HardwareAddr{3, 0, 0, 0, 0, 1}},
		"BSSID 00:":        {Interface: "w", BSSID: make(net.HardwareAddr, 6)},
		"six bytes":        {Interface: "w", BSSID: net.HardwareAddr{2, 1}},
		"two letters":      {Interface: "w", Country: "GBR"},
		"rate -1":          {Interface: "w", BroadcastRate: -1},
		"rate NaN":         {Interface: "w", BroadcastRate: math.NaN()},
	} {
		if _, err := join(t.Context(), cfg, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}

func TestCardIsRestoredWhicheverStepFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for step := 1; ; step++ {
			f := newFake()
			f.failAt = step
			found := f.now
			card, err := join(t.Context(), usual(), f.dial)
			finished := f.changes < step
			if f.failAt = 0; err == nil {
				err = card.Close()
			}
			if err != nil && !errors.Is(err, syscall.EIO) {
				t.Errorf("step %d: %v", step, err)
			}
			expectRestored(t, f, found)
			if finished {
				return
			}
		}
	})
}

func TestCancelledJoinGivesTheCardBack(t *testing.T) {
	for name, after := range map[string]time.Duration{"at once": 0, "country": time.Millisecond, "cell": 5 * time.Second} {
		inVirtualTime(t, name, func(t *testing.T) {
			f := newFake()
			f.silent = true
			found := f.now
			ctx, cancel := context.WithTimeout(t.Context(), after)
			defer cancel()
			if _, err := join(ctx, usual(), f.dial); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v", err)
			}
			expectRestored(t, f, found)
		})
	}
}

func TestCloseGoesOnAfterAFailure(t *testing.T) {
	f := newFake()
	want := f.now
	card, err := join(t.Context(), Config{Interface: "wlan0", Channel: 1}, f.dial)
	if err != nil {
		t.Fatal(err)
	}
	f.fail["mtu"], want.mtu = syscall.EIO, 2304
	if err := card.Close(); err == nil || !strings.Contains(err.Error(), `restore the MTU of "wlan0"`) {
		t.Errorf("got %v", err)
	}
	expectRestored(t, f, want)
}
