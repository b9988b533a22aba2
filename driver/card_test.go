package driver

import (
	"context"
	"errors"
	"math"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/mdlayher/wifi"
)

func defaultConfig() Config {
	return Config{Interface: "wlan0", Channel: 6, Country: "gb", BroadcastRate: 12, Address: net.HardwareAddr{2, 9, 9, 9, 9, 9}}
}

// inVirtualTime runs a subtest with a fake clock, so that timeouts take no real time.
func inVirtualTime(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func expectRestored(t *testing.T, f *fakeKernel, found status) {
	t.Helper()
	if f.region != "00" {
		t.Errorf("the country was left as %s", f.region)
	}
	if f.now.settings != found.settings || f.joined != nil || f.closed != 1 {
		t.Errorf("the card is %+v in cell %v, closed %d times; it was found %+v", f.now, f.joined, f.closed, found)
	}
}

func TestJoinAndRestore(t *testing.T) {
	other := net.HardwareAddr{6, 1, 2, 3, 4, 5}
	for name, c := range map[string]struct {
		arrange func(*fakeKernel, *Config, *State)
		warning string
	}{
		"station that is up":   {func(*fakeKernel, *Config, *State) {}, ""},
		"station that is down": {func(f *fakeKernel, _ *Config, _ *State) { f.now.up = false }, ""},
		"left in a cell": {func(f *fakeKernel, _ *Config, _ *State) {
			f.now.kind, f.now.mtu, f.joined = wifi.InterfaceTypeAdHoc, 2304, &cell{ssid: "old"}
		}, ""},
		"rejoins when it comes up": {func(f *fakeKernel, _ *Config, _ *State) { f.rejoins = true }, ""},
		"5 GHz": {func(_ *fakeKernel, c *Config, s *State) {
			c.Channel, s.Channel, s.FrequencyMHz, s.HT = 36, 36, 5180, false
		}, ""},
		"own cell": {func(_ *fakeKernel, c *Config, s *State) {
			c.SSID, c.BSSID, s.SSID, s.BSSID = "fleet", other, "fleet", other
		}, ""},
		"no country or rate": {func(_ *fakeKernel, c *Config, s *State) {
			c.Country, c.BroadcastRate, s.Country, s.BroadcastRate = "", 0, "00", 1
		}, ""},
		"MTU up to 1500":           {func(f *fakeKernel, _ *Config, s *State) { f.maxMTU, s.MTU = 1500, 1500 }, ""},
		"MTU up to 2303":           {func(f *fakeKernel, _ *Config, s *State) { f.maxMTU, s.MTU = 2303, 2303 }, ""},
		"MTU found too large":      {func(f *fakeKernel, _ *Config, _ *State) { f.maxMTU, f.now.mtu = 9000, 4000 }, ""},
		"power save only while up": {func(f *fakeKernel, _ *Config, _ *State) { f.now.up, f.powerOnlyUp = false, true }, ""},
		"power save stuck": {func(f *fakeKernel, _ *Config, s *State) {
			f.fail["power"], s.PowerSave = syscall.EOPNOTSUPP, true
		}, "power save"},
		"no broadcast rate": {func(f *fakeKernel, _ *Config, s *State) {
			f.fail["rate"], s.BroadcastRate = syscall.EOPNOTSUPP, 1
		}, "at 12 Mbit/s and uses 1"},
		"broadcast rate taken and ignored": {func(f *fakeKernel, _ *Config, s *State) {
			f.driver, s.Driver, s.BroadcastRate = "ath9k_htc", "ath9k_htc", 1
		}, "at 12 Mbit/s and uses 1"},
		"rate between two": {func(_ *fakeKernel, c *Config, s *State) {
			c.BroadcastRate, s.BroadcastRate = 5.9, 5.5
		}, "uses 5.5"},
		"OCB at 5.9 GHz": {func(_ *fakeKernel, c *Config, s *State) {
			c.OCB, c.Channel, c.WidthMHz, c.BroadcastRate = true, 180, 10, 6
			s.Channel, s.FrequencyMHz, s.WidthMHz, s.BroadcastRate, s.HT, s.SSID, s.BSSID = 180, 5900, 10, 6, false, "", nil
		}, ""},
		"HT refused":  {func(f *fakeKernel, _ *Config, s *State) { f.fail["ht"], s.HT = syscall.EINVAL, false }, ""},
		"blocked":     {func(f *fakeKernel, _ *Config, _ *State) { f.now.up, f.now.blocked = false, true }, ""},
		"own address": {func(f *fakeKernel, c *Config, s *State) { c.Address, s.Address = nil, slices.Clone(f.now.address[:]) }, ""},
		"address refused": {func(f *fakeKernel, _ *Config, s *State) {
			f.fail["address"], s.Address = syscall.EOPNOTSUPP, slices.Clone(f.now.address[:])
		}, "MAC address"},
		"/proc/sys is read-only": {func(f *fakeKernel, _ *Config, _ *State) { f.fail["ipv6"] = syscall.EROFS }, ""},
		"unknown country":        {func(_ *fakeKernel, c *Config, s *State) { c.Country, s.Country = "UK", "00" }, "wireless-regdb"},
	} {
		inVirtualTime(t, name, func(t *testing.T) {
			f, cfg := newFakeKernel(), defaultConfig()
			want := State{
				Channel: 6, FrequencyMHz: 2437, SSID: "broadside", BSSID: net.HardwareAddr{2, 0x42, 0x53, 0x49, 0x44, 0x45},
				Country: "GB", MTU: 2304, BroadcastRate: 12, Driver: "fake", Address: cfg.Address, WidthMHz: 20, HT: true,
			}
			c.arrange(f, &cfg, &want)
			found := f.now
			card := mustJoinFake(t, f.dial, cfg)

			got := card.State()
			if w := strings.Join(got.Warnings, "\n"); !strings.Contains(w, c.warning) || (w == "") != (c.warning == "") {
				t.Errorf("warnings are %q, want %q", w, c.warning)
			}
			got.Warnings = nil
			if diff := cmp.Diff(want, got); diff != "" {
				t.Errorf("state (-want +got):\n%s", diff)
			}
			if f.joined.ssid != want.SSID || max(1, f.broadcast.mbits(f.joined.width)) != want.BroadcastRate || f.joined.ht != want.HT {
				t.Errorf("the card is in %+v at rate %d", f.joined, f.broadcast)
			}
			if f.now.ipv6 && f.now.linkLocal != noLinkLocal {
				t.Error("the kernel may still make an IPv6 address")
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
		arrange   func(*fakeKernel, *Config)
		want      string
		kind      Kind
		untouched bool
	}{
		"disabled channel": {func(_ *fakeKernel, c *Config) { c.Channel = 14 }, "GB: choose one of 1, 6, 13, 36, 180", Unusable, true},
		"radar channel":    {func(_ *fakeKernel, c *Config) { c.Channel = 52 }, "channel 52 is not allowed", Unusable, true},
		"6 GHz":            {func(_ *fakeKernel, c *Config) { c.Channel = 191 }, "channel 191 is not allowed", Unusable, true},
		"no country":       {func(_ *fakeKernel, c *Config) { c.Channel, c.Country = 36, "" }, "one of 1, 6; setting the country", Unusable, true},
		"unknown country":  {func(_ *fakeKernel, c *Config) { c.Channel, c.Country = 36, "UK" }, "did not take country UK", Unusable, true},
		"no IBSS":          {func(f *fakeKernel, _ *Config) { f.modes = f.modes[:1] }, "no ad-hoc (IBSS) mode", Unusable, true},
		"no OCB":           {func(f *fakeKernel, c *Config) { f.modes, c.OCB = f.modes[:2], true }, "no OCB mode", Unusable, true},
		"no 10 MHz":        {func(f *fakeKernel, c *Config) { f.fail["join"], c.OCB, c.WidthMHz = syscall.EINVAL, true, 10 }, "10 MHz wide", Unusable, false},
		"no capability":    {func(f *fakeKernel, _ *Config) { f.fail["*"] = syscall.EPERM }, "CAP_NET_ADMIN", Unusable, true},
		"hard block":       {func(f *fakeKernel, _ *Config) { f.now.up, f.now.hardBlocked = false, true }, "hardware switch", Blocked, true},
		"no /dev/rfkill":   {func(f *fakeKernel, _ *Config) { f.now.up, f.now.blocked, f.fail["block"] = false, true, syscall.EACCES }, "rfkill unblock", Blocked, true},
		"busy":             {func(f *fakeKernel, _ *Config) { f.fail["type"] = syscall.EBUSY }, "wpa_supplicant", Busy, false},
		"never confirmed":  {func(f *fakeKernel, _ *Config) { f.silent = true }, "never confirmed", Failed, false},
	} {
		inVirtualTime(t, name, func(t *testing.T) {
			f, cfg := newFakeKernel(), defaultConfig()
			c.arrange(f, &cfg)
			found := f.now
			if _, err := join(t.Context(), cfg, f.dial); !isKind(err, c.kind) || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want kind %d and %q", err, c.kind, c.want)
			}
			expectRestored(t, f, found)
			if c.untouched && f.changes > 2 {
				t.Errorf("%d changes were tried, want at most the country and back", f.changes)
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
		"address 01:":      {Interface: "w", Address: net.HardwareAddr{1, 0, 0, 0, 0, 1}},
		"10 MHz wide":      {Interface: "w", WidthMHz: 10},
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
			f := newFakeKernel()
			f.failAt = step
			found := f.now
			card, err := join(t.Context(), defaultConfig(), f.dial)
			finished := f.changes < step
			f.failAt = 0
			if err == nil {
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

func TestCancelledJoinRestoresTheCard(t *testing.T) {
	for name, after := range map[string]time.Duration{"at once": 0, "country": time.Millisecond, "cell": 5 * time.Second} {
		inVirtualTime(t, name, func(t *testing.T) {
			f := newFakeKernel()
			f.silent = true
			found := f.now
			ctx, cancel := context.WithTimeout(t.Context(), after)
			defer cancel()
			if _, err := join(ctx, defaultConfig(), f.dial); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v", err)
			}
			expectRestored(t, f, found)
		})
	}
}

func TestCloseContinuesAfterAFailure(t *testing.T) {
	f := newFakeKernel()
	want := f.now
	card := mustJoinFake(t, f.dial, Config{Interface: "wlan0", Channel: 1})
	f.fail["mtu"], want.mtu = syscall.EIO, 2304
	if err := card.Close(); err == nil || !strings.Contains(err.Error(), `give back radio "wlan0": set the MTU`) {
		t.Errorf("got %v", err)
	}
	expectRestored(t, f, want)
}

func mustJoinFake(t *testing.T, dial func(string) (kernel, error), cfg Config) *Card {
	t.Helper()
	card, err := join(t.Context(), cfg, dial)
	if err != nil {
		t.Fatal(err)
	}
	return card
}

func TestResetRepairsWhatCheckFinds(t *testing.T) {
	for want, disturb := range map[string]func(*fakeKernel){
		"set down":          func(f *fakeKernel) { _ = f.setUp(false) },
		"blocked by rfkill": func(f *fakeKernel) { _ = f.setBlocked(true) },
		"out of its cell":   func(f *fakeKernel) { f.leaveCell() },
		"its cell":          func(f *fakeKernel) { f.now.carrierLosses++ }, // it left, and joined one that looks the same
		"another mode":      func(f *fakeKernel) { f.leaveCell(); f.now.kind = wifi.InterfaceTypeStation },
		"address or MTU":    func(f *fakeKernel) { f.now.mtu = 1500 },
	} {
		inVirtualTime(t, want, func(t *testing.T) {
			f := newFakeKernel()
			found := f.now
			card := mustJoinFake(t, f.dial, defaultConfig())
			before := f.now.settings
			disturb(f)
			if err := card.Check(); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("Check gave %v", err)
			}
			if err := errors.Join(card.Reset(t.Context()), card.Check()); err != nil || f.now.settings != before || f.broadcast != 120 {
				t.Errorf("after a reset the card is %+v at rate %d: %v", f.now, f.broadcast, err)
			}
			disturb(f)
			if err := card.Close(); err != nil {
				t.Error(err)
			}
			if f.now.blocked { // Someone else set this block, so Close leaves it.
				found.up, found.blocked = false, true
			}
			expectRestored(t, f, found)
		})
	}
}

func TestRemovedCardIsMissing(t *testing.T) {
	for name, remove := range map[string]func(*fakeKernel){
		"unplugged": func(f *fakeKernel) { f.fail["status"] = syscall.ENODEV },
		"renamed":   func(f *fakeKernel) { f.now.name = "wlx0" },
	} {
		inVirtualTime(t, name, func(t *testing.T) {
			f := newFakeKernel()
			card := mustJoinFake(t, f.dial, defaultConfig())
			remove(f)
			check := card.Check()
			reset := card.Reset(t.Context())
			closed := card.Close()
			if !isKind(check, Missing) || !isKind(reset, Missing) || closed != nil {
				t.Errorf("Check gave %v, Reset %v and Close %v", check, reset, closed)
			}
		})
	}
}

func TestCountryStaysForAnotherCard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFakeKernel()
		f.otherCards.up = true
		if err := mustJoinFake(t, f.dial, defaultConfig()).Close(); err != nil || f.asked != "GB" {
			t.Errorf("country %s was asked for: %v", f.asked, err)
		}
	})
}

func TestCountryThatTheKernelHasMergedCostsNoWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, start := newFakeKernel(), time.Now()
		f.region = "98"
		s := mustJoinFake(t, f.dial, defaultConfig()).State()
		if took := time.Since(start); took > countryPoll || s.Country != "98" || !strings.Contains(strings.Join(s.Warnings, ""), "of its own") {
			t.Errorf("after %v the state is %+v", took, s)
		}
	})
}

func TestStationMustBeOneAddress(t *testing.T) {
	card := mustJoinFake(t, newFakeKernel().dial, Config{Interface: "wlan0", Channel: 1})
	for _, a := range []net.HardwareAddr{nil, {2, 1}, {0xff, 0xff, 0xff, 0xff, 0xff, 0xff}} {
		_, renewed := card.Renew(t.Context(), a)
		for _, err := range []error{renewed, card.Forget(a)} {
			if err == nil || !strings.Contains(err.Error(), "not an individual") {
				t.Errorf("%q gave %v", a, err)
			}
		}
	}
}

func TestInspectChangesNothing(t *testing.T) {
	f := newFakeKernel()
	f.modes, f.now.hardBlocked, f.now.ssid = f.modes[:1], true, "home"
	s, err := inspect(defaultConfig(), f.dial)
	if err != nil || f.changes > 0 || f.closed != 1 {
		t.Fatalf("%d changes, closed %d times: %v", f.changes, f.closed, err)
	}
	if s.Network != "home" || s.Country != "00" || !slices.Equal(s.Faults, []error{errNoIBSS, errHardBlock}) ||
		!slices.Equal(s.Channels[1:3], []Channel{{6, 2437, true}, {13, 2472, false}}) {
		t.Errorf("got %+v", s)
	}
}
