package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

const loopback = "http://127.0.0.1"

// depot returns a device that is not yet started, and an nginx that serves the content on
// the device's loopback.
func depot(t *testing.T, content files, directives string) (*world, *testbed.Device, *nginx) {
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	d := w.device(0)
	w.publish(w.maps, content)
	w.backdate(w.maps)
	return w, d, w.nginx(d.Radio, directives)
}

func (w *world) expectOnDisk(d *testbed.Device, content files) {
	w.t.Helper()
	if diff := cmp.Diff(content.sums("maps"), sumsOnDisk(w.t, d.FilesDir())); diff != "" {
		w.t.Fatalf("files (-want +got):\n%.2000s", diff)
	}
}

func sourceIs(state string) func(status.Status) bool {
	return func(s status.Status) bool { return len(s.Sources) > 0 && s.Sources[0].State == state }
}

func (w *world) awaitPolls(d *testbed.Device, more uint64) {
	w.t.Helper()
	goal := w.status(d).Sources[0].Polls + more
	w.await(d, "polls", func(s status.Status) bool { return s.Sources[0].Polls >= goal })
}

func (w *world) reload(d *testbed.Device, key string, value any) {
	w.t.Helper()
	must.NoError(w.t, d.Set(key, value))
	must.NoError(w.t, d.Signal(syscall.SIGHUP))
}

func TestImportOfManyFilesKeepsItsConnection(t *testing.T) {
	t.Parallel()
	content := files{"large": generate("large", 5e6)}
	for i := range 10_000 {
		content[fmt.Sprintf("%d/%d", i%50, i)] = fmt.Append(nil, i)
	}
	w, d, server := depot(t, content, "keepalive_requests 20000;")
	expectMatch(t, w.run(d, "import", loopback), "^10001 installed")
	w.expectOnDisk(d, content)
	hits, connections := server.hits(), map[int]bool{}
	for _, h := range hits {
		connections[h.connection] = true
	}
	// There is one request for each file, and one each for the index, the manifest and the
	// catalogue. The manifest may use a connection of its own.
	if len(hits) != len(content)+3 || len(connections) > 2 {
		t.Errorf("%d requests on %d connections", len(hits), len(connections))
	}
}

func TestImportResumesAfterAKillOfEitherEnd(t *testing.T) {
	t.Parallel()
	content := files{"map": generate("map", 8e6)}
	// After 1500 kB nginx slows to 1 kB/s, too slow to finish within the test, until the
	// file "fast" exists.
	w, d, server := depot(t, content, `if (!-f $document_root/fast) { set $limit_rate 1k; } limit_rate_after 1500k;`)
	w.start(d)
	begin := func(beyond uint64) *air.Process {
		p, err := d.Radio.Start(exec.Command(string(w.program), "import", loopback, "--config", d.ConfigFile()))
		must.NoError(t, err)
		w.await(d, "a part", func(s status.Status) bool { return s.Store.UsedBytes > beyond })
		return p
	}
	begin(1e6).Kill()
	second := begin(2e6)
	must.NoError(t, os.WriteFile(filepath.Join(w.maps.Repo, "fast"), nil, 0o644))
	server.process.Kill()
	server.start()
	must.NoError(t, second.Wait())
	w.expectOnDisk(d, content)
	hits := server.hits()
	if last := hits[len(hits)-1]; last.status != 206 || last.bytes > 6e6 {
		t.Errorf("got %+v", hits)
	}
}

func TestImportFromAnAwkwardNginx(t *testing.T) {
	t.Parallel()
	w, d, server := depot(t, sample, `
		gzip on; gzip_types *; gzip_min_length 1; max_ranges 0; etag off;
		location /moved/ { rewrite ^/moved(.*) /packed$1 redirect; }
		location /packed/ { proxy_pass http://127.0.0.1/; proxy_set_header Accept-Encoding gzip; proxy_http_version 1.1; access_log off; }
		location /portal/ { default_type text/html; types {} return 200 '<!DOCTYPE html><p>Please log in'; }`)
	_, err := d.Run(w.ctx, "import", loopback+"/portal")
	expectFailure(t, err, "a web page came in place of broadside.txt", "login")
	_, err = d.Run(w.ctx, "import", loopback+"/nowhere")
	expectFailure(t, err, "it has no broadside.txt")
	_, err = d.Run(w.ctx, "import", loopback+":81")
	expectFailure(t, err, "refuses the connection", "Check the port")
	w.run(d, "import", loopback+"/moved/")
	w.expectOnDisk(d, sample)
	if !slices.ContainsFunc(blobHits(server.hits()), func(h hit) bool { return h.status == 200 && h.bytes != 1000 && h.bytes/100 == 10 }) {
		t.Error("nginx did not compress the file of 1,000 bytes")
	}
}

// certificate writes a TLS certificate for 127.0.0.1 and its key to one file.
func certificate(t *testing.T, from time.Time) (path string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must.NoError(t, err)
	template := &x509.Certificate{NotBefore: from, NotAfter: from.AddDate(0, 1, 0), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	public, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must.NoError(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must.NoError(t, err)
	path = filepath.Join(t.TempDir(), "server.pem")
	must.NoError(t, os.WriteFile(path, slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: public}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
	), 0o600))
	return path
}

func TestSourcesWithTLSPasswordsAndAProxy(t *testing.T) {
	t.Parallel()
	good, future := certificate(t, time.Now().Add(-time.Hour)), certificate(t, time.Now().AddDate(50, 0, 0))
	users := filepath.Join(t.TempDir(), "users")
	must.NoError(t, os.WriteFile(users, []byte("van:{PLAIN}s3cret/1\n"), 0o644))
	w, d, _ := depot(t, sample, fmt.Sprintf(`
		listen 443 ssl; ssl_certificate %[1]q; ssl_certificate_key %[1]q; auth_basic depot; auth_basic_user_file %[3]q;
	} server { listen 444 ssl; ssl_certificate %[2]q; ssl_certificate_key %[2]q;
	} server { listen 3128; location / { proxy_pass http://127.0.0.1; }`, good, future, users))
	d.Env = []string{"SSL_CERT_FILE=" + good, "HTTP_PROXY=127.0.0.1:3128", "NO_PROXY=none.invalid"}
	must.NoError(t, d.Set("sources", []string{
		"https://van:s3cret%2F1@127.0.0.1", "http://van:s3cret%2F1@only-by-proxy.invalid",
		"http://van:s3cret@127.0.0.1?key=s3cret", "https://van:s3cret@127.0.0.1:444",
	}))
	w.start(d)
	s := w.await(d, "a poll of each", func(s status.Status) bool {
		return !slices.ContainsFunc(s.Sources, func(s status.Source) bool { return s.Polls == 0 })
	})
	w.awaitFiles(d, sample.sums("maps"))
	shown := w.run(d, "status")
	expectMatch(t, shown, `^Source: +https://\*\*\*@127.0.0.1 current`, `only-by-proxy.invalid current`,
		`401 Unauthorized`, `this device's clock says`, `starts in 1970 .* http://, which is safe`)
	if len(s.Health) != 2 || s.Health[0].Code != "source_denied" || s.Health[1].Code != "source_tls" {
		t.Errorf("got %+v", s.Health)
	}
	if all := shown + w.run(d, "status", "--json") + w.run(d, "config", "check") + d.Log(); strings.Contains(all, "s3cret") {
		t.Errorf("the password is in:\n%s", all)
	}
}

// changeTimes returns the ctime of everything under dir. Any write to a store changes one of them.
func changeTimes(t *testing.T, dir string) map[string]syscall.Timespec {
	times := map[string]syscall.Timespec{}
	must.NoError(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			times[path] = info.Sys().(*syscall.Stat_t).Ctim
		}
		return err
	}))
	return times
}

func TestIdlePollsAreCheapAndHideNothing(t *testing.T) {
	t.Parallel()
	content := files{"uk/a": generate("a", 1000), "fr/b": generate("b", 1000), "uk/large": generate("large", 1e6)}
	w, d, server := depot(t, content, "")
	for key, value := range map[string]any{
		"sources": []string{loopback}, "poll_interval": "1s", "subscribe": []string{"maps/uk"}, "store.quota": "500 kB",
	} {
		must.NoError(t, d.Set(key, value))
	}
	w.start(d)
	if s := w.await(d, "a poll", sourceIs(status.SourceCurrent)); len(s.Health) != 1 || s.Health[0].Code != "store_full" {
		t.Errorf("got %+v", s.Health)
	}
	first := server.hits()
	times := changeTimes(t, d.StoreDir())
	log := d.Log()
	w.awaitPolls(d, 2)
	idle := server.hits()
	if len(blobHits(first)) != 2 || len(idle) < 2 || slices.ContainsFunc(idle, func(h hit) bool { return h.status != 304 }) {
		t.Errorf("at first %+v\nthen %+v", first, idle)
	}
	if !maps.Equal(times, changeTimes(t, d.StoreDir())) || d.Log() != log {
		t.Errorf("an idle poll wrote to the store or the log:\n%s", d.Log())
	}

	w.run(d, "subscribe", "maps/fr")
	w.awaitFiles(d, files{"uk/a": content["uk/a"], "fr/b": content["fr/b"]}.sums("maps"))
	w.reload(d, "store.quota", "none")
	w.awaitFiles(d, content.sums("maps"))
	must.NoError(t, os.WriteFile(filepath.Join(d.FilesDir(), "maps/uk/a"), generate("corrupt", 1000), 0o644))
	_, err := d.Run(w.ctx, "verify")
	expectFailure(t, err, "maps/uk/a")
	w.awaitFiles(d, content.sums("maps"))
	w.stop(d)
}

func TestSlowSourceDoesNotHoldUpTheRadio(t *testing.T) {
	t.Parallel()
	content := files{"map": generate("map", 3e6)}
	w, d, _ := depot(t, content, "limit_rate 1k; limit_rate_after 1500k;")
	sender := w.device(1)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	must.NoError(t, d.Set("sources", []string{loopback}))
	w.start(d, sender)
	w.await(d, "a part", func(s status.Status) bool { return s.Sources[0].BytesReceived > 1e6 })
	must.NoError(t, w.air.AllInRange())
	w.awaitFiles(d, content.sums("maps"))
	if s := w.status(d); s.Sources[0].State != status.SourceFetching || s.Bytes.Received > 2e6 {
		t.Errorf("the radio was to bring only the rest, during the poll: %+v", s)
	}
	w.stop(d)
}

func TestReloadChangesSourcesAndTrust(t *testing.T) {
	t.Parallel()
	w, d, _ := depot(t, sample, "")
	must.NoError(t, d.Set("trust", []string{w.newCA("other").Trust}))
	must.NoError(t, d.Set("poll_interval", "1d"))
	w.start(d)
	w.reload(d, "sources", []string{loopback})
	w.await(d, "a warning", warns("source_untrusted"))
	w.reload(d, "trust", []string{w.ca.Trust})
	w.awaitFiles(d, sample.sums("maps"))

	next := files{"uk/roads.pbf": generate("new roads", 1000), "cameras.ov2": sample["cameras.ov2"], "empty": nil}
	w.publish(w.maps, next)
	w.reload(d, "sources", []string{w.maps.Repo})
	w.awaitFiles(d, next.sums("maps"))
	w.reload(d, "sources", []string{})
	w.await(d, "no source", func(s status.Status) bool { return len(s.Sources) == 0 && healthy(s) })
}

func TestInfostationNoticesItsNetworkAndFeedsACar(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 3, Rate: rate})
	station, car, serverRadio := w.device(0), w.device(1), w.air.Device(2)
	w.publish(w.maps, sample)
	server := w.nginx(serverRadio, "")
	// Only a change of network can bring a second good poll within the test.
	must.NoError(t, station.Set("poll_interval", "1d"))
	must.NoError(t, station.Set("sources", []string{"http://198.51.100.1"}))
	must.NoError(t, car.Subscribe("maps/uk"))
	station.Env = []string{"NO_PROXY=*"}
	w.start(station, car)
	must.NoError(t, w.air.InRange(air.Pair{0, 1}))
	if s := w.await(station, "a poll", sourceIs(status.SourceUnreachable)); !healthy(s) || strings.Contains(station.Log(), "source") {
		t.Errorf("no network gave %+v and:\n%s", s.Health, station.Log())
	}
	w.ip(station.Radio, fmt.Sprintf("link add eth0 up type veth peer name eth0 netns %d", server.process.Pid()))
	w.ip(serverRadio, "address add 198.51.100.1/24 dev eth0", "link set eth0 up")
	w.ip(station.Radio, "address add 198.51.100.2/24 dev eth0")
	w.awaitFiles(car, files{"uk/roads.pbf": sample["uk/roads.pbf"]}.sums("maps"))
	w.await(station, "the poll's end", sourceIs(status.SourceCurrent))

	w.ip(station.Radio, "address del 198.51.100.2/24 dev eth0")
	next := files{"uk/roads.pbf": generate("new roads", 300_000)}
	w.publish(w.maps, next)
	w.ip(station.Radio, "address add 198.51.100.3/24 dev eth0")
	w.awaitFiles(car, next.sums("maps"))
	w.stop(station, car)
}
