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
)

// A soakCar is all that Run starts, but for the keeper of the card.
type soakCar struct {
	*device
	soak     *soak
	listener *pipeListener
	unplug   func() // ends the link, and waits
}

func (s *soak) startCar(name string) *soakCar {
	path := filepath.Join(s.dir, name+".toml")
	s.check(os.WriteFile(path, fmt.Appendf(nil, "trust = [%q]\nsubscribe = ['*']\non_update = ['true']\n[store]\ndir = %q\n", s.ca, name), 0o644))
	cfg, err := config.Load(path)
	s.check(err)
	ctx, log := s.t.Context(), slog.New(slog.NewTextHandler(io.Discard, nil))
	local, err := Open(ctx, cfg, log)
	s.check(err)
	c := &soakCar{device: newDevice(ctx, local, path), soak: s, listener: newPipeListener()}
	var loops sync.WaitGroup
	c.extension = mode.NewSupervisor(log)
	for _, loop := range append(c.engine.Loops(watchdog()), c.loops(nil)...) {
		loops.Go(func() { loop(ctx) })
	}
	loops.Go(func() { _ = status.Serve(ctx, c.listener, c.device, nil, log) })
	s.t.Cleanup(func() {
		loops.Wait()
		s.check(local.store.Close())
	})
	return c
}

func (c *soakCar) plug() {
	ctx, cancel := context.WithCancel(c.soak.t.Context())
	link, ended := c.soak.ether.open([]int{1500, 2304}[c.soak.dice.IntN(2)]), make(chan struct{})
	go func() {
		defer close(ended)
		_ = c.engine.RunLink(ctx, link)
	}()
	// A link ends because the daemon resets the card, or because it has failed.
	end := []func(){cancel, func() { _ = link.Close() }}[c.soak.dice.IntN(2)]
	c.unplug = func() {
		end()
		<-ended
		cancel()
	}
}

// importFrom does as `broadside import` does beside a daemon.
func (c *soakCar) importFrom(dir string) {
	source, err := importer.OpenFolder(dir)
	c.soak.check(err)
	defer source.Close()
	ours, theirs := net.Pipe()
	defer ours.Close()
	go func() {
		defer theirs.Close()
		_ = c.Import(c.soak.t.Context(), theirs)
	}()
	report, err := importer.Remote(c.soak.t.Context(), ours, source, func(importer.Progress) {})
	c.soak.check(err)
	c.soak.check(report.Err())
}

// ask returns a client that has had its answer, or the start of an endless one.
func (c *soakCar) ask(route string) io.Closer {
	conn := c.listener.dial()
	_, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: broadside\r\n\r\n", route)
	c.soak.check(err)
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // the caller hangs up
	c.soak.check(err)
	if answer.StatusCode != http.StatusOK {
		c.soak.t.Fatalf("%s: %s", route, answer.Status)
	}
	go func() { _, _ = io.Copy(io.Discard, answer.Body) }()
	return conn
}
