package config

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

func TestWebshareKeys(t *testing.T) {
	cfg := mustLoad(t, save(t, withCA(t, required)+`store.dir = "elsewhere"
webshare = {channels = ["233.19.5.7", "233.19.5.0", "233.19.5.7"], private_origins = ["Depot.LAN", "10.1.2.3/16", "fd00::1"]}`))
	if got := fmt.Sprint(cfg.Webshare.Channels, cfg.Webshare.PrivateOrigins); got != "[233.19.5.0 233.19.5.7] [depot.lan 10.1.0.0/16 fd00::1/128]" {
		t.Error(got)
	}
	if dir := cfg.WebshareDir(); filepath.Dir(dir) != cfg.Store.Dir {
		t.Errorf("the cache is in %s", dir)
	}
}

func TestMistakesInWebshare(t *testing.T) {
	for line, want := range map[string]string{
		`proxy = "0.0.0.0:3128"`:                 "anyone in radio range",
		`proxy = "[::]:3128"`:                    "anyone in radio range",
		`proxy = 3128`:                           "with a port",
		`channels = []`:                          "1 to 8 channels",
		`channels = ["192.168.49.1"]`:            "multicast",
		`keep = ["example.org"]`:                 "starts with",
		`keep = ["https://me:pw@example.org/"]`:  "user name",
		`private_origins = ["http://depot.lan"]`: "no scheme",
		`private_origins = ["10.0.0.256"]`:       "a subnet",
	} {
		if _, err := Load(save(t, withCA(t, required)+"webshare."+line)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}
