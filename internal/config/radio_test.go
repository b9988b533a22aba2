package config

import (
	"net"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var radioMistakes = []mistakeCase{
	{radio + "mode = 'adhoc'", ":4: radio.mode = 'adhoc':", `"ibss"`},
	{radio + "channel = 15", ":4: radio.channel = 15:", "1 to 14"},
	{radio + "channel = 38", ":4: radio.channel = 38:", "steps of 4"},
	{radio + "channel = 4294967297", ":4: radio.channel = 4294967297:", "1 to 14"},
	{radio + "channel = '6'", ":4: radio.channel = '6':", "without quotes"},
	{required + "radio = {channel = true}", ":3: radio.channel = true:", "1 to 14"},
	{radio + "country = 'uk'", ":4: radio.country = 'uk':", `"GB"`},
	{radio + "country = 'GBR'", ":4: radio.country = 'GBR':", "two-letter"},
	{radio + "broadcast_rate = 10", ":4: radio.broadcast_rate = 10:", "1, 2, 5.5, 6"},
	{radio + "broadcast_rate = nan", ":4: radio.broadcast_rate = nan:", "Mbit/s"},
	{radio + "broadcast_rate = 11\nchannel = 36", ":4: radio.broadcast_rate = 11:", "one of 6, 9, 12"},
	{radio + "interface = 'wlx0123456789abc'", ":4: radio.interface = 'wlx0123456789abc':", "1 to 15 bytes"},
	{radio + "interface = '../lo'", ":4: radio.interface = '../lo':", "no space, slash or colon"},
	{radio + "ssid = ''", ":4: radio.ssid = '':", "1 to 32"},
	{radio + "ssid = '" + strings.Repeat("é", 17) + "'", ":4: radio.ssid = 'é", "has 34 bytes"},
	{radio + "bssid = '03:00:00:00:00:01'", ":4: radio.bssid = '03:", "unicast"},
	{radio + "bssid = '00:00:00:00:00:00'", ":4: radio.bssid = '00:", "not all zero"},
	{radio + "bssid = '02:00:00:00:00:00:00:01'", ":4: radio.bssid = '02:", "02:42:53:49:44:45"},
	{radio + "channel = 178", ":4: radio.channel = 178:", `needs mode = "ocb"`},
	{radio + "channel = 179\nmode = 'ocb'", ":4: radio.channel = 179:", "172 to 184 in steps of 2"},
	{radio + "width = 10", ":4: radio.width = 10:", `needs mode = "ocb"`},
	{radio + "width = 40", ":4: radio.width = 40:", "20, or with"},
	{radio + "broadcast_rate = 54\nmode = 'OCB'\nchannel = 180", ":4: radio.broadcast_rate = 54:", "one of 3, 4.5, 6"},
	{radio + "mac = 'rnd'", ":4: radio.mac = 'rnd':", `"random"`},
	{radio + "mac = '01:00:00:00:00:01'", ":4: radio.mac = '01:", "unicast"},
	{radio + "ethertype = 0x0800", ":4: radio.ethertype = 0x0800:", "IPv4"},
	{radio + "ethertype = 0x188B5", ":4: radio.ethertype = 0x188B5:", "0x0600 to 0xFFFF"},
}

func TestRadioDefaults(t *testing.T) {
	want := Radio{
		Interface: "wlan0", Mode: "ibss", Channel: 1, BroadcastRate: 12,
		SSID: "broadside", BSSID: net.HardwareAddr{0x02, 0x42, 0x53, 0x49, 0x44, 0x45}, MAC: "random", EtherType: 0x88B5,
	}
	if diff := cmp.Diff(want, mustLoad(t, save(t, withCA(t, required))).Radio); diff != "" {
		t.Error(diff)
	}
}

func TestWidthDependsOnTheChannel(t *testing.T) {
	for keys, want := range map[string]int{
		"channel = 36\nwidth = 'Auto'": 20, "channel = 172\nbroadcast_rate = 4.5": 10, "channel = 184\nwidth = 20": 20, "width = 10": 10,
	} {
		if got := mustLoad(t, save(t, withCA(t, radio+"mode = 'Ocb'\nmac = 'Keep'\n"+keys))).Radio; got.WidthMHz() != want || got.MAC != MACKeep {
			t.Errorf("%q gives %+v, want %d MHz", keys, got, want)
		}
	}
}

// everyRadioKey is the section of everyKey that gives everyRadioValue.
const everyRadioKey = `[radio]
interface = "wlan1"
mode      = "none"
channel   = 11
country   = "DK"
broadcast_rate = 5.5
ssid      = "Flåde"
bssid     = "06:00:00:00:00:2a"
mac       = "06-00-00-00-00-2B"
width     = 20
ethertype = 0x88B6

`

func everyRadioValue() Radio {
	return Radio{
		Interface: "wlan1", Mode: ModeNone, Channel: 11, Country: "DK", BroadcastRate: 5.5,
		SSID: "Flåde", BSSID: net.HardwareAddr{6, 0, 0, 0, 0, 42}, MAC: "06:00:00:00:00:2b", Width: 20, EtherType: 0x88B6,
	}
}
