package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"broadside/internal/content/repo"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

const nginxConfig = `daemon off; master_process off; pid pid; error_log stderr;
events {}
http {
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	log_format test '$connection $status $body_bytes_sent $request_uri $http_range';
	access_log access.log test;
	default_type application/octet-stream;
	server {
		listen 80;
		root %q;
		location = /flush { return 204; }
		%s
	}
}`

// An nginx serves a repository on port 80 in a device's namespace.
type nginx struct {
	w       *world
	host    *air.Device
	dir     string
	process *air.Process
	read    int // how many bytes of the access log have been read
}

// A hit is a line of the access log.
type hit struct {
	connection, status, bytes int
	path, ranged              string
}

func (w *world) nginx(host *air.Device, directives string) *nginx {
	w.t.Helper()
	need.Tools(w.t, "nginx")
	n := &nginx{w: w, host: host, dir: w.t.TempDir()}
	must.NoError(w.t, os.WriteFile(filepath.Join(n.dir, "nginx.conf"), fmt.Appendf(nil, nginxConfig, w.maps.Repo, directives), 0o644))
	n.start()
	w.t.Cleanup(func() { n.process.Kill() })
	return n
}

func (n *nginx) start() {
	n.w.t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("nginx", "-e", "stderr", "-p", n.dir, "-c", "nginx.conf")
	cmd.Stderr = &stderr
	var err error
	n.process, err = n.host.Start(cmd)
	must.NoError(n.w.t, err)
	for n.flush() != nil {
		select {
		case <-n.process.Done():
			n.w.t.Fatalf("nginx ended: %s", &stderr)
		case <-n.w.ctx.Done():
			n.w.t.Fatal("nginx does not answer")
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// flush returns once every earlier request is in nginx's log. One more request is enough for
// that, because nginx does one thing at a time.
func (n *nginx) flush() error {
	return n.host.Do(func() error {
		conn, err := net.Dial("tcp", "127.0.0.1:80")
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err = fmt.Fprint(conn, "GET /flush HTTP/1.0\r\n\r\n"); err == nil {
			_, err = conn.Read(make([]byte, 1))
		}
		return err
	})
}

// hits returns the requests since the last call.
func (n *nginx) hits() (all []hit) {
	n.w.t.Helper()
	must.NoError(n.w.t, n.flush())
	log, err := os.ReadFile(filepath.Join(n.dir, "access.log"))
	must.NoError(n.w.t, err)
	for line := range strings.Lines(string(log[n.read:])) {
		var h hit
		if _, err := fmt.Sscanln(line, &h.connection, &h.status, &h.bytes, &h.path, &h.ranged); err != nil || !strings.HasSuffix(line, "\n") {
			break
		}
		n.read += len(line)
		if h.path != "/flush" {
			all = append(all, h)
		}
	}
	return all
}

func blobHits(all []hit) []hit {
	return slices.DeleteFunc(slices.Clone(all), func(h hit) bool { return !repo.IsBlobName(h.path[max(0, strings.Index(h.path, "p-maps")):]) })
}

// backdate makes the index and the manifest old enough for an importer to rely on their dates.
func (w *world) backdate(p *testbed.Provider) {
	for _, name := range []string{repo.ProviderListName, repo.ManifestName(p.Name)} {
		must.NoError(w.t, os.Chtimes(filepath.Join(p.Repo, name), time.Time{}, time.Now().Add(-time.Hour)))
	}
}

// ip runs commands of the program ip in a radio's namespace, and returns their output.
func (w *world) ip(radio *air.Device, commands ...string) (out string) {
	w.t.Helper()
	cmd := exec.CommandContext(w.ctx, "ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	must.NoError(w.t, radio.Do(func() error {
		text, err := cmd.CombinedOutput()
		out = string(text)
		if err != nil {
			return fmt.Errorf("ip %q: %w\n%s", commands, err, text)
		}
		return nil
	}))
	return out
}
