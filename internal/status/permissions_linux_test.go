package status

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

const clientEnv = "BROADSIDE_TEST_STATUS_SOCKET"

// TestMain lets a test run this binary as a client of the socket, under another user.
func TestMain(m *testing.M) {
	if socket := os.Getenv(clientEnv); socket != "" {
		_, err := Client{socket}.Status(context.Background())
		fmt.Printf("read: %v; change: %v", err, echo(context.Background(), Client{socket}))
		return
	}
	m.Run()
}

func TestRightsByPeerCredentials(t *testing.T) {
	need.Root(t)
	const otherID = 54321
	socket := serve(t, socketPath(t)).Socket
	// Another user cannot reach the binary where go test puts it.
	self, err := os.Executable()
	must.NoError(t, err)
	program, err := os.ReadFile(self)
	must.NoError(t, err)
	client := filepath.Join(filepath.Dir(socketPath(t)), "client")
	must.NoError(t, os.WriteFile(client, program, 0o755))
	must.NoError(t, os.Chmod(client, 0o755))

	try := func(uid, gid uint32, want string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), client)
		cmd.Env = []string{clientEnv + "=" + socket}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: gid}}
		out, err := cmd.Output()
		must.NoError(t, err)
		if !regexp.MustCompile(want).Match(out) {
			t.Errorf("user %d, group %d: got %q, want %q", uid, gid, out, want)
		}
	}
	try(0, otherID, "read: <nil>; change: <nil>")
	try(otherID, uint32(os.Getegid()), "read: <nil>; change: <nil>")
	try(otherID, otherID, "read: <nil>; change: only root .* try sudo")
	for range maxConnections {
		conn, err := dial(t.Context(), socket)
		must.NoError(t, err)
		defer conn.Close()
	}
	try(0, 0, "read: the daemon has 64 connections open, which is its limit")
	try(otherID, otherID, "read: <nil>")
	must.NoError(t, os.Chmod(filepath.Dir(socket), 0o750))
	try(otherID, otherID, "read: this user may not open .*\nTry sudo")
}
