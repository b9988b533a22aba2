package config

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestModeKeys(t *testing.T) {
	cfg := mustLoad(t, save(t, withCA(t, required)+`
ip.address = " 10.0.0.7 "
erra.inbox = "auto"
tcp = {enabled = true, interfaces = ["eth0"]}
cal = {enabled = true, role = "Both", interfaces = ["wlan0", "radio", "eth0"], settle = "2 min", deny = ["van-7"]}`))
	if c := cfg.CAL; cfg.IP.Address.String() != "10.0.0.7/24" || c.Role != RoleBoth || c.Settle != 2*time.Minute || !slices.Equal(c.Interfaces, []string{TheRadio, "eth0"}) {
		t.Errorf("%+v", cfg)
	}
	if cfg.ERRAInbox() != "/var/lib/broadside/erra" {
		t.Errorf("the inbox is %s", cfg.ERRAInbox())
	}
	if !cfg.NeedsAddress() {
		t.Error("no address is needed, although CAL is on the radio")
	}
	cfg.CAL.Enabled = false
	if cfg.NeedsAddress() {
		t.Error("an address is needed, although no mode is on the radio")
	}
}

func TestFoldersFollowTheStoreUnlessGiven(t *testing.T) {
	load := func(lines string) *Config {
		return mustLoad(t, save(t, withCA(t, required)+"store.dir = '/data'\n"+lines))
	}
	derived, given := load(""), load("cal.dir = '/clips'\nerra.inbox = '/post'")
	got := []string{derived.CALDir(), derived.ERRAInbox(), given.CALDir(), given.ERRAInbox()}
	if !slices.Equal(got, []string{"/data/cal", "/data/erra", "/clips", "/post"}) {
		t.Errorf("the folders are %q", got)
	}
	if keys := Differences(derived, load("cal.dir = '/data/cal'\nerra.inbox = '/data/erra'")); len(keys) > 0 {
		t.Errorf("to spell out %q counts as a change", keys)
	}
}

func TestMistakesInModes(t *testing.T) {
	for line, want := range map[string]string{
		`ip.address = "192.168.49.255/24"`:                                 "first or last address",
		`ip.address = "fe80::1/64"`:                                        "an IPv4 address",
		`tcp.enabled = "true"`:                                             "without quotes",
		`cal = {enabled = true, dir = "/var/lib"}`:                         "store.dir would be uploaded",
		`erra = {enabled = true, inbox = "/var/lib/broadside/files/maps"}`: "among the store's files",
		"cal.enabled = true\nwebshare.dir = '/var/lib/broadside/cal/web'":  "webshare.dir would be uploaded",
		`tcp.port = 70000`:                                                 "1 to 65535",
		`tcp.interfaces = []`:                                              "1 to 8 interfaces",
		`tcp.enable = true`:                                                "did you mean enabled?",
		`cal.role = "depot"`:                                               `"consumer" (it stores them)`,
		`cal.settle = 3`:                                                   "with its unit",
		`cal.deny = ["Van 7"]`:                                             "lower-case",
		`erra.quota = "none"`:                                              "must be a size",
		`erra.bootstrap = "10.0.0.1:7251"`:                                 "no port",
		`cal = {role = "consumer", delete_after_upload = true}`:            "uploads nothing",
	} {
		if _, err := Load(save(t, withCA(t, required)+line)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), ":3: ") {
			t.Errorf("%s: got %v, want %q on line 3", line, err, want)
		}
	}
}
