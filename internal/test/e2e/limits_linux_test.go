package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

func expectNoBlobs(t *testing.T, pub *publisher) {
	t.Helper()
	walk(t, pub.maps.Repo, func(name string, _ io.Reader) {
		if strings.HasPrefix(name, "p-") {
			t.Errorf("%s was written before the refusal", name)
		}
	})
}

// The files are sparse. Hashing the first would take longer than the test's timeout.
func TestOversizedFileIsRefusedBeforeAnyIsRead(t *testing.T) {
	t.Parallel()
	pub := newPublisher(t)
	folder := files{"a": nil, "z": nil}.write(t)
	must.NoError(t, os.Truncate(filepath.Join(folder, "a"), certs.MaxSize))
	must.NoError(t, os.Truncate(filepath.Join(folder, "z"), certs.MaxSize+1))
	expectFailure(t, pub.maps.Publish(pub.ctx, folder), `cannot publish "z": .* the limit is .*64 GiB`, "--exclude")
	expectNoBlobs(t, pub)
}

func TestNamesOverTheLimitsAreListedAndTheRestPublished(t *testing.T) {
	t.Parallel()
	pub, part := newPublisher(t), strings.Repeat("x", 255)
	folder := files{strings.Repeat("d/", 32) + "f": nil, part + "/" + part + "/z": nil, "tab\t": nil, "intact": nil}.write(t)
	out, err := pub.program.Run(pub.ctx, "publish", "--key", pub.maps.Key, "--repo", pub.maps.Repo, folder)
	must.NoError(t, err)
	expectMatch(t, out, "more than 32 parts", "513 bytes; the limit is 512", "control character", "intact")
	_, err = pub.ca.Issue(pub.ctx, strings.Repeat("p", 64))
	expectMatch(t, fmt.Sprint(err), "must have 1 to 63 characters")
}

func TestTooManyNamesAreRefusedBeforeAnyIsRead(t *testing.T) {
	if os.Getenv("BROADSIDE_SOAK") == "" {
		t.Skip("not run: makes 380,000 files, and BROADSIDE_SOAK is not set")
	}
	for cause, c := range map[string]struct{ count, padding int }{
		"over 250000 files, the limit for one provider": {certs.MaxFiles + 1, 0},
		"in its catalogue; the limit is 33554432":       {135_000, 249},
	} {
		pub, folder := newPublisher(t), t.TempDir()
		for i := range c.count {
			must.NoError(t, os.WriteFile(filepath.Join(folder, fmt.Sprint(i, strings.Repeat("x", c.padding))), nil, 0o644))
		}
		expectFailure(t, pub.maps.Publish(pub.ctx, folder), cause)
		expectNoBlobs(t, pub)
	}
}

func TestProvidersUnderACAAreBounded(t *testing.T) {
	t.Parallel()
	pub, list := newPublisher(t), "broadside serials 1\n"
	for i := range certs.MaxProviders {
		list += fmt.Sprintf("p%04d 1\n", i)
	}
	must.NoError(t, os.WriteFile(filepath.Join(pub.dir, "ca", "serials.txt"), []byte(list), 0o644))
	pub.issue(pub.ca, "p0007")
	_, err := pub.ca.Issue(pub.ctx, "another")
	expectFailure(t, err, "the limit of 1024 providers")
}

func TestOversizedConfigurationIsRefusedUnread(t *testing.T) {
	t.Parallel()
	pub := newPublisher(t)
	folder := files{
		"huge": nil, "nested": []byte("trust = " + strings.Repeat("[", 200_000)),
		"pattern": fmt.Appendf(nil, "trust = [%q]\nsubscribe = ['maps/%s']", pub.ca.Trust, strings.Repeat("x", 596)),
	}.write(t)
	must.NoError(t, os.Truncate(filepath.Join(folder, "huge"), 1<<40))
	for name, cause := range map[string]string{"huge": "at most 256 KiB", "nested": "nested:1: ", "pattern": "601 bytes; the limit is 600"} {
		_, err := pub.program.Run(pub.ctx, "config", "check", "--config", filepath.Join(folder, name))
		expectFailure(t, err, cause)
	}
}

func TestOversizedRequestsAreRefusedUnread(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	d := w.device(0)
	w.start(d)
	// No request is sent completely, so an answer shows that the daemon did not wait for the rest.
	ask := func(request string) string {
		conn, err := new(net.Dialer).DialContext(w.ctx, "unix", d.Socket)
		must.NoError(t, err)
		defer conn.Close()
		_, err = io.WriteString(conn, request)
		must.NoError(t, err)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must.NoError(t, err)
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body) // the daemon may reset the connection after it
		return response.Status + " " + string(body)
	}
	const post, filler = "POST /v1/subscriptions HTTP/1.1\r\nHost: b\r\n", 16 << 10
	expectMatch(t, ask(post+"Content-Length: 1000000000000\r\n\r\n"+strings.Repeat("x", filler)), "^413 .*over 4096 bytes")
	expectMatch(t, ask(post+"Long: "+strings.Repeat("x", filler)), "^431 ")
	for i := range 1025 {
		got := ask(fmt.Sprintf("POST /v1/subscriptions?pattern=maps/%d HTTP/1.1\r\nHost: b\r\n\r\n", i))
		if refused := strings.Contains(got, "the limit of 1024 added subscriptions"); refused != (i == 1024) {
			t.Fatalf("subscription %d: %.200s", i+1, got)
		}
	}
	w.stop(d)
}
