package cli

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/content/repo"
	"broadside/internal/test/must"
)

func TestDaemonOfAnotherRelease(t *testing.T) {
	dir, err := os.MkdirTemp("", "cli") // The path of t.TempDir can be too long for a socket.
	must.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	ca, err := repo.InitCA(filepath.Join(dir, "ca"))
	must.NoError(t, err)
	path := filepath.Join(dir, "toml")
	must.NoError(t, os.WriteFile(path, fmt.Appendf(nil, "trust = [%q]\nsubscribe = []\nstatus.socket = 's'\nndn.enabled = true", ca), 0o644))
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", filepath.Join(dir, "s"))
	must.NoError(t, err)
	routes := http.NewServeMux()
	for route, answer := range map[string]string{"/v1/status": `{"version":"9.0","later":[1]}`, "/v1/peers": `{"peers":3}`} {
		routes.HandleFunc(route, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, answer) })
	}
	server := http.Server{Handler: routes}
	defer server.Close()
	go func() { _ = server.Serve(listener) }()

	for _, c := range []struct {
		command string
		exit    int
		want    string
	}{
		{"status", 0, "version 9.0"},
		{"status --json", 0, "{\n  \"version\": \"9.0\",\n  \"later\": [\n    1\n  ]\n}\n"},
		{"peers", 1, "restart the daemon"},
		{"ndn routes", 1, "another release"},
	} {
		var out strings.Builder
		if exit := Main(append(strings.Fields(c.command), "--config", path), &out, &out); exit != c.exit || !strings.Contains(out.String(), c.want) {
			t.Errorf("%s: exit status %d with\n%s", c.command, exit, &out)
		}
	}
}
