package e2e

import (
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
)

func webCount(s status.Status, name string) uint64 { return s.Modes["webshare"].Counters[name] }

func TestPageLoadsFromANeighbourAtTwentyPercentLoss(t *testing.T) {
	t.Parallel()
	need.Tools(t, "curl", "chromium")
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	online := w.webDevice(0)
	withCurl := w.webDevice(1)
	withBrowser := w.webDevice(2)
	s := w.newSite()
	w.host(online, s, "203.0.113.80:80").Start()
	w.blackHole(withCurl)
	w.startSharing(online, withCurl, withBrowser)
	for path := range siteTypes {
		header, _ := w.proxied(online, "--compressed "+publicSite+path)
		expectMatch(t, header, `^Broadside-Source: origin$`)
	}
	fetched := s.requests.Load()
	must.NoError(t, w.air.SetFaults(air.Faults{Loss: 0.2}))
	must.NoError(t, w.air.InRange(air.Pair{0, 1}, air.Pair{0, 2}))

	for path, kind := range siteTypes {
		header, body := w.proxied(withCurl, publicSite+path)
		expectMatch(t, header, `^HTTP/1.1 200`, "^Content-Type: "+kind+"$", "^Broadside-Source: neighbour "+online.Radio.MAC().String()+"$", `^Age: \d+$`, `^Cache-Control: no-store$`)
		if body != string(s.content[path]) {
			t.Errorf("%s differs", path)
		}
	}
	expectMatch(t, w.browse(withBrowser, publicSite+"/"), `<title>rgb\(1, 2, 3\) 101 102 103 104</title>`)

	header, body := w.proxied(withCurl, "'"+publicSite+"/nobody?<script>'")
	expectMatch(t, header+"\n"+body, `^HTTP/1.1 504`, "not available offline", "No neighbour has it", `/nobody\?&lt;script&gt;`)
	if s.requests.Load() != fetched {
		t.Error("a neighbour's request has caused a fetch")
	}
	if stored := sumsOnDisk(t, withCurl.FilesDir()); len(stored) > 0 {
		t.Errorf("the signed store has %v", stored)
	}
	w.stop(online, withCurl, withBrowser)
}

func TestPrivateResponsesAreNeverOffered(t *testing.T) {
	t.Parallel()
	need.Tools(t, "curl")
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	// The asker lists the private origin, so that only the holder's rules are tested.
	online := w.webDevice(0)
	offline := w.webDevice(1, "webshare.private_origins", []string{"10.9.8.7"})
	s := w.newSite()
	w.host(online, s, "203.0.113.80:80").Start()
	w.host(online, s, "10.9.8.7:80").Start()
	w.startSharing(online, offline)
	must.NoError(t, w.air.AllInRange())
	secrets := map[string]string{
		publicSite + "/private": "", publicSite + "/no-store": "", publicSite + "/sets-cookie": "", publicSite + "/posted": "-d x=1",
		publicSite + "/cookie": "-b who=me", publicSite + "/authorised": "-u me:word", privateSite + "/": "",
	}
	all := ""
	for url, flags := range secrets {
		header, _ := w.proxied(online, flags+" "+url)
		expectMatch(t, header, `^HTTP/1.1 200`)
		all += " -o /dev/null " + url
	}
	_, err := online.Run(w.ctx, "webshare", "get", publicSite+"/inward")
	must.NoError(t, err)
	codes := w.shell(offline, "curl -q -s --no-progress-meter -Z --parallel-immediate --noproxy '' -x 127.0.0.1:3128 -w '%{http_code} '"+all+" -o /dev/null "+privateSite+"/behind")
	if now := w.status(online); codes != strings.Repeat("504 ", len(secrets)+1) || webCount(now, "offers_sent") > 0 || webCount(now, "requests_heard") == 0 {
		t.Errorf("%s %v", codes, now.Modes["webshare"])
	}

	asked := webCount(w.status(offline), "requests_sent")
	for _, request := range []string{"-b who=me " + publicSite + "/", "http://10.9.8.8/"} {
		_, body := w.proxied(offline, request)
		expectMatch(t, body, "neighbours were not asked")
	}
	if webCount(w.status(offline), "requests_sent") != asked {
		t.Error("a private URL went on the air")
	}
	w.stop(online, offline)
}

func TestWebshareCommandsAndKeptURLs(t *testing.T) {
	t.Parallel()
	need.Tools(t, "curl")
	const secure = "https://127.0.0.1:8443"
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	listed := []any{"webshare.private_origins", []string{"127.0.0.1"}}
	online := w.set(w.webDevice(0, listed...), "webshare.keep", []string{secure + "/news", secure + "/private"}, "webshare.refresh", "1s")
	near := w.set(w.webDevice(1, listed...), "webshare.channels", []string{"233.19.5.0", "233.19.5.9"})
	far := w.set(w.webDevice(2, listed...), "webshare.channels", []string{"233.19.5.9"})
	s := w.newSite()
	server := w.host(online, s, "127.0.0.1:8443")
	ca := filepath.Join(w.dir, "ca.pem")
	out := filepath.Join(w.dir, "out")
	server.StartTLS()
	must.NoError(t, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	online.Env = append(online.Env, "SSL_CERT_FILE="+ca)
	w.startSharing(online, near, far)
	must.NoError(t, w.air.AllInRange())
	get := fmt.Sprintf("%s webshare get --config %%s --out %s %s%%s", w.program, out, secure)
	expectMatch(t, w.shell(online, fmt.Sprintf(get, online.ConfigFile(), "/moved")), "^From the origin")
	_, body := w.proxied(online, "--suppress-connect-headers --cacert "+ca+" "+secure+"/")
	if body != sitePage {
		t.Errorf("through a tunnel: %q", body)
	}

	s.news.Store(2)
	before := webCount(w.status(online), "refreshed")
	w.await(online, "a refresh and a warning", func(s status.Status) bool {
		return webCount(s, "refreshed") > before+2 && len(s.Health) == 1 && s.Health[0].Code == "webshare_not_kept"
	})
	server.Close()
	online.Kill()
	w.startSharing(online)
	w.expectCommandFails(far, "no neighbour has it", "webshare", "get", secure+"/news") // far and online have no multicast channel in common
	if news, err := near.Run(w.ctx, "webshare", "get", secure+"/news"); news != "version 2" {
		t.Errorf("%q, %v", news, err)
	}
	expectMatch(t, w.shell(near, fmt.Sprintf(get, near.ConfigFile(), "/moved")), "^From neighbour "+online.Radio.MAC().String()+`, \w+ old. This copy is not authenticated`)
	if got, err := os.ReadFile(out); string(got) != string(s.content["/1.png"]) {
		t.Errorf("the file differs: %v", err)
	}

	// A neighbour's copy is shared, and still shows its source and its age.
	w.expectCommandFails(far, "too old", "webshare", "get", "--max-age", "1s", secure+"/news")
	_, err := far.Run(w.ctx, "webshare", "get", secure+"/news")
	must.NoError(t, err)
	list, err := far.Run(w.ctx, "webshare", "list")
	must.NoError(t, err)
	expectMatch(t, list, "^"+secure+`/news +9 B +[1-9]\w+ +stale +neighbour `+near.Radio.MAC().String())
	w.expectCommandFails(far, "is not a URL", "webshare", "get", "ftp://127.0.0.1/")
	w.stop(online, near, far)
}

func TestProxyIsNoRelayForTheRadio(t *testing.T) {
	t.Parallel()
	need.Tools(t, "curl")
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	car := w.webDevice(0, "webshare.proxy", "192.168.4.1:3128", "ip.address", "192.168.49.2")
	stranger := w.webDevice(1, "webshare.proxy", "192.168.49.3:3128", "ip.address", "192.168.49.3")
	w.shell(car, "ip link add cabin type veth peer name phone; ip address add 192.168.4.1/24 dev cabin; ip link set cabin up; ip link set phone up")
	w.host(car, w.newSite(), "203.0.113.80:80").Start()
	w.startSharing(car)
	w.start(stranger)
	must.NoError(t, w.air.AllInRange())
	w.await(stranger, "a refusal", func(s status.Status) bool {
		return len(s.Health) > 0 && strings.Contains(s.Health[0].Message, "is on the radio")
	})
	// Another service on the car shows that its cabin's address can be reached from the radio.
	w.host(car, w.newSite(), ":8080").Start()
	w.shell(stranger, "ip route add 192.168.4.1 via 192.168.49.2; curl -q -fsS --noproxy '*' -m 60 http://192.168.4.1:8080/")
	const request = "curl -q -s -o /dev/null --noproxy '' -m 60 -x 192.168.4.1:3128 -w '%{http_code} %{exitcode}' " + publicSite + " || true"
	const refused = "000 7"
	inside, outside := w.shell(car, request), w.shell(stranger, request)
	if inside != "200 0" || outside != refused {
		t.Errorf("%s from the cabin, %s from the radio", inside, outside)
	}
	w.stop(car, stranger)
}
