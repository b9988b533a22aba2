package daemon

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"

	"broadside/internal/config"
	"broadside/internal/content/importer"
	"broadside/internal/mode"
	"broadside/internal/status"
	"broadside/internal/test/must"
)

// A soakCar runs everything that Run starts, except the radio manager.
type soakCar struct {
	*daemon
	soak     *soak
	listener *pipeListener
	// disconnect ends the current link, and waits until the engine has released it.
	disconnect func()
}

func (s *soak) startCar(name string) *soakCar {
	path := filepath.Join(s.dir, name+".toml")
	must.NoError(s.t, os.WriteFile(path, fmt.Appendf(nil, "trust = [%q]\nsubscribe = ['*']\non_update = ['true']\n[store]\ndir = %q\n", s.ca, name), 0o644))
	cfg, err := config.Load(path)
	must.NoError(s.t, err)
	ctx := s.t.Context()
	log := slog.New(slog.NewTextHandler(io.Discard, nil))
	local, err := Open(ctx, cfg, log)
	must.NoError(s.t, err)
	c := &soakCar{daemon: newDaemon(ctx, local, path), soak: s, listener: newPipeListener()}
	var loops sync.WaitGroup
	c.extension = mode.NewSupervisor(log)
	for _, loop := range append(c.engine.Loops(watchdog()), c.backgroundLoops(nil)...) {
		loops.Go(func() { loop(ctx) })
	}
	loops.Go(func() { _ = status.Serve(ctx, c.listener, c.daemon, nil, log) })
	s.t.Cleanup(func() {
		loops.Wait()
		must.NoError(s.t, local.store.Close())
	})
	return c
}

// connect gives the car a new link on the channel, with a random MTU.
func (c *soakCar) connect() {
	ctx, cancel := context.WithCancel(c.soak.t.Context())
	link := c.soak.channel.open([]int{1500, 2304}[c.soak.random.IntN(2)])
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = c.engine.RunLink(ctx, link)
	}()
	// A real link ends either because the daemon resets the card or because the link fails.
	// Choose one of the two at random.
	end := []func(){cancel, func() { _ = link.Close() }}[c.soak.random.IntN(2)]
	c.disconnect = func() {
		end()
		<-ended
		cancel()
	}
}

// importFrom imports a repository in the way that `broadside import` does while a daemon runs.
func (c *soakCar) importFrom(dir string) {
	source, err := importer.OpenFolder(dir)
	must.NoError(c.soak.t, err)
	defer source.Close()
	ours, theirs := net.Pipe()
	defer ours.Close()
	go func() {
		defer theirs.Close()
		_ = c.Import(c.soak.t.Context(), theirs)
	}()
	report, err := importer.Remote(c.soak.t.Context(), ours, source, func(importer.Progress) {})
	must.NoError(c.soak.t, err)
	must.NoError(c.soak.t, report.Err())
}

// get requests a route and returns the open connection. The body is read in the background,
// because the event stream never ends.
func (c *soakCar) get(route string) io.Closer {
	conn := c.listener.dial()
	_, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: broadside\r\n\r\n", route)
	must.NoError(c.soak.t, err)
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // the caller closes the connection
	must.NoError(c.soak.t, err)
	if answer.StatusCode != http.StatusOK {
		c.soak.t.Fatalf("%s: %s", route, answer.Status)
	}
	go func() { _, _ = io.Copy(io.Discard, answer.Body) }()
	return conn
}
