package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"image"
	"image/png"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// The origins are routed to loopback in the namespace of the device that is online.
const publicSite, privateSite = "http://203.0.113.80", "http://10.9.8.7"

// The page's script puts in the title what the browser made of the stylesheet and the images.
const sitePage = `<!doctype html><link rel="icon" href="data:,"><link rel="stylesheet" href="style.css"><h1>Ferries</h1>
<img src="1.png"><img src="2.png"><img src="3.png"><img src="4.png">
<script>onload = () => document.title = getComputedStyle(document.querySelector("h1")).color + [...document.images].map(i => " " + i.naturalWidth).join("")</script>`

var siteTypes = map[string]string{
	"/": "text/html; charset=utf-8", "/style.css": "text/css", "/1.png": "image/png", "/2.png": "image/png", "/3.png": "image/png", "/4.png": "image/png",
}

// A site is an origin with a page of six resources, and some that are not to be shared.
type site struct {
	content  map[string][]byte
	requests atomic.Int64
	news     atomic.Int64 // the version of /news
}

func (w *world) newSite() *site {
	s := &site{content: map[string][]byte{"/": []byte(sitePage), "/style.css": []byte("h1 { color: rgb(1, 2, 3) }")}}
	for i := 1; i <= 4; i++ {
		picture, name := image.NewGray(image.Rect(0, 0, 100+i, 200)), fmt.Sprintf("/%d.png", i)
		copy(picture.Pix, generate(name, len(picture.Pix)))
		var file bytes.Buffer
		must.NoError(w.t, png.Encode(&file, picture))
		s.content[name] = file.Bytes()
	}
	return s
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.Add(1)
	h := w.Header()
	h.Set("Cache-Control", "max-age=3600")
	h.Set("Content-Type", siteTypes[r.URL.Path])
	switch r.URL.Path {
	case "/private", "/no-store":
		h.Set("Cache-Control", r.URL.Path[1:])
	case "/sets-cookie":
		h.Set("Set-Cookie", "who=me")
	case "/news":
		fmt.Fprint(w, "version ", s.news.Load())
		return
	case "/moved":
		http.Redirect(w, r, "/1.png", http.StatusMovedPermanently)
		return
	case "/inward":
		http.Redirect(w, r, privateSite+"/behind", http.StatusFound)
		return
	case "/style.css":
		h.Set("Vary", "Accept-Encoding")
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			h.Set("Content-Encoding", "gzip")
			packed := gzip.NewWriter(w)
			defer packed.Close()
			_, _ = packed.Write(s.content[r.URL.Path])
			return
		}
	}
	if body := s.content[r.URL.Path]; body != nil {
		_, _ = w.Write(body)
	} else {
		_, _ = io.WriteString(w, "for you alone")
	}
}

// host returns a server, not yet started, at an address in a device's namespace.
func (w *world) host(d *testbed.Device, s *site, address string) *httptest.Server {
	w.t.Helper()
	if ip, _, _ := strings.Cut(address, ":"); ip != "" {
		w.shell(d, "ip route replace local "+ip+" dev lo")
	}
	server := &httptest.Server{Config: &http.Server{Handler: s}}
	must.NoError(w.t, d.Radio.Do(func() (err error) {
		server.Listener, err = net.Listen("tcp", address)
		return err
	}))
	w.t.Cleanup(server.Close)
	return server
}

func (w *world) webDevice(i int, settings ...any) *testbed.Device {
	d := w.set(w.set(w.device(i), "webshare.enabled", true), settings...)
	w.shell(d, "ip link set lo up")
	return d
}

func (w *world) startSharing(devices ...*testbed.Device) {
	w.t.Helper()
	w.start(devices...)
	for _, d := range devices {
		w.await(d, "its sockets", func(status.Status) bool {
			sockets := w.shell(d, "ss -Hlntu; ip maddress show dev wlan0")
			return strings.Contains(sockets, ":3128") && strings.Contains(sockets, "233.19.5.")
		})
	}
}

// blackHole makes a device's packets to the public origin vanish without an error.
func (w *world) blackHole(d *testbed.Device) {
	w.shell(d, `ip link add wan0 type veth peer name nowhere; ip address add 198.51.100.1/24 dev wan0; ip link set wan0 up; ip link set nowhere up
ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:99 dev wan0; ip route add 203.0.113.80 via 198.51.100.2`)
}

// proxied fetches with curl through a device's proxy, and returns the header and the body.
func (w *world) proxied(d *testbed.Device, arguments string) (header, body string) {
	w.t.Helper()
	header, body, _ = strings.Cut(w.shell(d, "curl -q -sSig --noproxy '' -m 60 -x 127.0.0.1:3128 "+arguments), "\r\n\r\n")
	return strings.ReplaceAll(header, "\r", ""), body
}

// browse returns a page as Chromium has it after loading. Chromium can reach only the proxy,
// and only for the site.
func (w *world) browse(d *testbed.Device, url string, flags ...string) string {
	w.t.Helper()
	var page, log bytes.Buffer
	cmd := need.Chromium(w.ctx, w.t, append(flags,
		`--proxy-pac-url=data:,function FindProxyForURL(u, h) { if (h == "203.0.113.80") return "PROXY 127.0.0.1:3128"; return "DIRECT" }`, "--dump-dom", url)...)
	cmd.Stdout, cmd.Stderr = &page, &log
	browser, err := d.Radio.Start(cmd)
	must.NoError(w.t, err)
	if err := browser.Wait(); err != nil {
		w.t.Fatalf("chromium: %v\n%s", err, &log)
	}
	return page.String()
}
