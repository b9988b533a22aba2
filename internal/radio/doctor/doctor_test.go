package doctor

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"broadside/certs"
	"broadside/driver"
	"broadside/internal/config"
	"broadside/internal/status"
	"broadside/internal/test/must"
)

type files map[string]string

func newChecker(on files) *checker {
	root := fstest.MapFS{}
	for name, content := range on {
		root[name] = &fstest.MapFile{Data: []byte(content)}
	}
	return &checker{root: root, cfg: &config.Config{Radio: config.Radio{Interface: "wlan0", Mode: config.ModeIBSS}}}
}

// expect checks each finding against a pattern, and then clears the findings. A finding is
// formatted as "verdict topic: text | hint".
func (c *checker) expect(t *testing.T, patterns ...string) {
	t.Helper()
	if !slices.EqualFunc(c.findings, patterns, func(f Finding, pattern string) bool {
		return regexp.MustCompile("^" + pattern).MatchString(fmt.Sprintf("%s %s: %s | %s", f.Verdict, f.Topic, f.Text, f.Hint))
	}) {
		t.Errorf("found %q, want %q", c.findings, patterns)
	}
	c.findings = nil
}

// smallDB returns a regulatory database with one country, GB. It allows 2.4 GHz up to
// channel 11, channel 36 indoors, and channel 52 with radar detection. Debian's real
// database is read by the test in the QEMU guest.
func smallDB() []byte {
	db := []byte("RGDB\x00\x00\x00\x14GB\x00\x04\x00\x00\x00\x00" + "\x03\x03\x00\x00\x00\x07\x00\x0b\x00\x0f\x00\x00")
	for _, r := range []rule{{0, 2400, 2473, 40}, {indoorsOnly, 5150, 5250, 80}, {needsRadar, 5250, 5350, 80}} {
		db = append(db, 16, r.flags, 0, 0)
		for _, mhz := range []int64{r.start, r.end, r.maxWidth} {
			db = binary.BigEndian.AppendUint32(db, uint32(mhz*1000))
		}
	}
	return db
}

func TestChannel(t *testing.T) {
	card := driver.Inspection{Country: "00"}
	for number, mhz := range []int{1: 2412, 13: 2472, 36: 5180, 52: 5260} {
		if mhz != 0 {
			card.Channels = append(card.Channels, driver.Channel{Number: number, FrequencyMHz: mhz, Allowed: number == 1})
		}
	}
	for _, tc := range []struct {
		country string
		channel int
		want    []string
	}{
		{"GB", 1, []string{"ok channel"}},
		{"GB", 13, []string{"FAIL channel: .* GB .* one of 1, 36,"}},
		{"GB", 52, []string{"FAIL channel"}},
		{"GB", 149, []string{"FAIL channel"}},
		{"GB", 36, []string{"warn channel: .* indoor"}},
		{"", 1, []string{"warn channel: .* Set `country`"}},
		{"", 36, []string{"FAIL channel: .* 00 .* one of 1,"}},
		{"XX", 36, []string{"warn channel: country XX cannot be set.* does not have it", "FAIL channel"}},
	} {
		c := newChecker(files{"lib/firmware/regulatory.db": string(smallDB())})
		c.cfg.Radio.Country, c.cfg.Radio.Channel = tc.country, tc.channel
		c.checkChannel(card)
		c.expect(t, tc.want...)
	}

	c := newChecker(files{"lib/firmware/regulatory.db": string(smallDB())})
	card.Country, c.cfg.Radio.Country, c.cfg.Radio.Channel = "98", "GB", 36
	c.checkChannel(card)
	c.expect(t, "FAIL channel: .* 98 .* one of 1,")
}

func TestCard(t *testing.T) {
	c, cfg := newChecker(nil), driver.Config{Interface: "wlan0"}
	c.reportCard(cfg, driver.Inspection{Driver: "rt2800usb"})
	c.expect(t, "ok card")
	c.reportCard(cfg, driver.Inspection{Driver: "brcmfmac"})
	c.expect(t, "ok card", "warn driver: .*BSSID.*RT5572")
	c.reportCard(cfg, driver.Inspection{Driver: "rtl88XXau"})
	c.expect(t, "ok card", "FAIL driver: .*no traffic")
	c.service = true
	c.reportCard(cfg, driver.Inspection{SoftBlocked: true, Faults: []error{&driver.Fault{Kind: driver.Blocked, Err: os.ErrClosed, Remedy: "flip it"}}})
	c.expect(t, "FAIL card: wlan0: .* Flip it", "warn rfkill")
}

func TestDaemonsWarnings(t *testing.T) {
	c := newChecker(nil)
	c.reportDaemon(status.Status{Radio: status.Radio{State: "busy"}, Health: []status.Warning{
		{Code: "radio_busy"}, {Code: "radio_limited"}, {Code: "store_full"}, {Code: "store_write_failed"},
	}})
	c.expect(t, "ok daemon", "FAIL", "warn", "warn", "FAIL")
}

func TestEnabledServiceMustRun(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("not run: the daemon is only asked on Linux")
	}
	c := newChecker(files{"etc/systemd/system/multi-user.target.wants/" + unit: ""})
	c.service = true
	c.checkDaemon(t.Context(), "nothing.sock")
	c.expect(t, "FAIL daemon: .*journalctl")
}

func TestBootFileThatIsNotInForce(t *testing.T) {
	ca, err := certs.NewCA(rand.Reader)
	must.NoError(t, err)
	c, boot := newChecker(nil), t.TempDir()
	path, good := filepath.Join(boot, "broadside.toml"), fmt.Sprintf("trust = ['%s']\nsubscribe = ['*']\n", ca.Authority())
	save := func(content string) {
		must.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		c.checkBootFile([]string{filepath.Join(boot, "firmware"), boot})
	}
	save(good + "chanel = 6")
	c.expect(t, "warn config: .*:3: unknown key")
	save(good)
	c.expect(t, "warn config: .* is not in force")
	c.checkConfig(path)
	save(good)
	c.expect(t, "ok config")
}

func TestRights(t *testing.T) {
	c := newChecker(files{"proc/self/status": "CapPrm:\t0000000000003000\nCapEff:\t0000000000002000\n"})
	c.checkRights()
	c.expect(t, `FAIL rights: this user lacks CAP_NET_ADMIN \|`)
	c.cfg.Radio.Mode = config.ModeNone
	c.checkRights()
	c.expect(t, "ok rights")
	c.cfg.Radio.Mode, c.service = config.ModeIBSS, true
	c.checkRights()
	c.expect(t)
}

func TestSpace(t *testing.T) {
	c := newChecker(nil)
	for _, free := range []uint64{0, 1e6, 1e9} {
		c.reportSpace("/store", free)
	}
	c.cfg.Store.Reserve = new(uint64(2e9))
	c.reportSpace("/store", 1e9)
	c.expect(t, "FAIL store", "warn store", "ok store", "FAIL store: .*2.0 GB must stay free")
}

func TestOthers(t *testing.T) {
	const manager = "/usr/sbin/NetworkManager\x00--no-daemon\x00"
	login := fmt.Sprintf("0: %08X:0016 010200C0:D431 01 0\n", binary.NativeEndian.Uint32([]byte{192, 0, 2, 7}))
	for _, tc := range []struct {
		on   files
		want string
	}{
		{files{"proc/1/cmdline": manager, "run/NetworkManager/devices/3": "[device]\nmanaged=true\n"}, "FAIL others: NetworkManager.*nmcli"},
		{files{"proc/1/cmdline": manager, "run/NetworkManager/devices/3": "[device]\nmanaged=false\n"}, "ok others"},
		{files{"run/NetworkManager/devices/3": "[device]\nmanaged=true\n"}, "ok others"},
		{files{"proc/7/cmdline": "wpa_supplicant\x00-B\x00-iwlan0\x00"}, "FAIL others: wpa_supplicant"},
		{files{"proc/7/cmdline": "wpa_supplicant\x00-i\x00wlan1\x00"}, "ok others"},
		{files{"proc/7/cmdline": "hostapd\x00x.conf\x00", "run/hostapd/wlan0": ""}, "FAIL others: hostapd"},
		{files{"proc/net/tcp": login}, "warn others: someone is logged in"},
		{files{"proc/net/tcp": strings.Replace(login, ":0016", ":0050", 1)}, "ok others"},
	} {
		c := newChecker(tc.on)
		c.reportOtherUsers("wlan0", 3, []netip.Addr{netip.MustParseAddr("192.0.2.7")}, "")
		c.expect(t, tc.want)
	}
}

func TestConnectionsReadsTheKernelsTable(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("not run: needs Linux's /proc")
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must.NoError(t, err)
	defer listener.Close()
	conn, err := net.Dial("tcp", listener.Addr().String())
	must.NoError(t, err)
	defer conn.Close()
	c := &checker{root: os.DirFS("/")}
	if want := netip.MustParseAddrPort(conn.LocalAddr().String()); !slices.Contains(sockets(c.read("proc/net/tcp"), established), want) {
		t.Errorf("%s was not found", want)
	}
}

func FuzzCountryRules(f *testing.F) {
	for size := range len(smallDB()) + 1 {
		f.Add(smallDB()[:size])
	}
	f.Fuzz(func(t *testing.T, db []byte) {
		if found, err := countryRules(db, "GB"); err != nil && found != nil || len(found) > 255 {
			t.Errorf("%d rules, and %v", len(found), err)
		}
	})
}

func FuzzConnections(f *testing.F) {
	f.Add("0: 0000000000000000FFFF0000070200C0:0016 0:0 01 0\n1: 7:1 0:0 01\n")
	f.Fuzz(func(t *testing.T, table string) {
		for _, addr := range sockets(table, established) {
			if !addr.IsValid() || addr.Addr().Is4In6() {
				t.Errorf("got %v", addr)
			}
		}
	})
}

func TestExposureNamesPortsOnAllAddresses(t *testing.T) {
	c := newChecker(files{
		"proc/net/tcp":  "0: 00000000:0016 00000000:0000 0A\n1: 0100007F:0C38 00000000:0000 0A\n",
		"proc/net/tcp6": "0: 00000000000000000000000000000000:0050 00000000000000000000000000000000:0000 0A\n",
	})
	c.cfg = &config.Config{TCP: config.TCP{Mode: config.Mode{Enabled: true, Interfaces: []string{config.TheRadio}}}}
	c.checkExposure()
	c.expect(t, `warn exposure: anyone in range can reach TCP port 22, 80 \|`)
}
