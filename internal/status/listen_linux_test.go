package status

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"broadside/internal/test/must"
)

func TestMissingOrStaleSocket(t *testing.T) {
	path := filepath.Join(socketPath(t), "s")
	wantNoDaemon := func() {
		t.Helper()
		if _, err := (Client{path}).Status(t.Context()); !errors.Is(err, ErrNoDaemon) {
			t.Fatalf("got %v", err)
		}
	}
	wantNoDaemon()

	killed, err := Listen(t.Context(), path)
	must.NoError(t, err)
	killed.(*net.UnixListener).SetUnlinkOnClose(false)
	must.NoError(t, killed.Close())
	wantNoDaemon()

	_, err = serve(t, path).Status(t.Context())
	must.NoError(t, err)
}

func TestSocketInUse(t *testing.T) {
	first := serve(t, socketPath(t))
	_, err := Listen(t.Context(), first.Socket)
	must.ErrorContains(t, err, "another daemon is answering")
	_, err = first.Status(t.Context())
	must.NoError(t, err)
}

func TestBusySocketIsNotTreatedAsStale(t *testing.T) {
	path := socketPath(t)
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must.NoError(t, err)
	defer func() { must.NoError(t, unix.Close(fd)) }()
	must.NoError(t, errors.Join(unix.Bind(fd, &unix.SockaddrUnix{Name: path}), unix.Listen(fd, 0)))
	waiting, err := dial(t.Context(), path) // This connection fills the socket's backlog.
	must.NoError(t, err)
	defer waiting.Close()

	_, err = Listen(t.Context(), path)
	must.ErrorContains(t, err, "may be in use")
}

func TestFileAtTheSocketPathIsKept(t *testing.T) {
	path := socketPath(t)
	must.NoError(t, os.WriteFile(path, []byte("precious"), 0o644))
	_, err := Listen(t.Context(), path)
	must.ErrorContains(t, err, "is not a socket")
	if got, err := os.ReadFile(path); string(got) != "precious" {
		t.Errorf("got %q, %v", got, err)
	}
}
