package board

import (
	"archive/tar"
	"bufio"
	"bytes"
	"crypto/ed25519"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
)

var adminKey = sync.OnceValue(func() ssh.Signer {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		panic(err)
	}
	signer, err := ssh.NewSignerFromKey(private)
	if err != nil {
		panic(err)
	}
	return signer
})

// AuthorizedKey returns the line that lets [Machine.Login] in.
func AuthorizedKey() string {
	return string(ssh.MarshalAuthorizedKey(adminKey().PublicKey()))
}

var forwardedPort = regexp.MustCompile(`HOST_FORWARD\]\s+\d+\s+127\.0\.0\.1\s+(\d+)`)

// Login waits for the SSH server and logs in as root. It returns the fingerprint
// of the machine's host key.
func (m *Machine) Login(t testing.TB) (hostKey string) {
	t.Helper()
	network := m.monitor(t, "info usernet")
	port := forwardedPort.FindStringSubmatch(network)
	if port == nil {
		t.Fatalf("QEMU forwards no port:\n%s", network)
	}
	config := &ssh.ClientConfig{
		User: "root",
		Auth: []ssh.AuthMethod{ssh.PublicKeys(adminKey())},
		// Dropbear 2022.83 offers RSA even with no such key.
		HostKeyAlgorithms: []string{ssh.KeyAlgoED25519},
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			hostKey = ssh.FingerprintSHA256(key)
			return nil
		},
	}
	m.poll(t, 300*time.Millisecond, func() error { return m.dial("127.0.0.1:"+port[1], config) })
	return hostKey
}

type peeked struct {
	net.Conn
	r *bufio.Reader
}

func (p peeked) Read(b []byte) (int, error) { return p.r.Read(b) }

// QEMU accepts a connection even when the guest is not up, so only the server's
// greeting tells that one is worth keeping.
func (m *Machine) dial(address string, config *ssh.ClientConfig) error {
	tcp, err := net.Dial("tcp", address)
	if err != nil {
		return err
	}
	conn := peeked{tcp, bufio.NewReader(tcp)}
	silence := time.AfterFunc(2*time.Second, func() { _ = tcp.Close() })
	if _, err := conn.r.Peek(1); err != nil {
		return fmt.Errorf("no SSH server: %w", err)
	}
	silence.Reset(timeout)
	defer silence.Stop()
	c, channels, requests, err := ssh.NewClientConn(conn, address, config)
	if err == nil {
		m.client = ssh.NewClient(c, channels, requests)
	}
	return err
}

// Run runs a shell script that must succeed, and returns its output, trimmed.
func (m *Machine) Run(t testing.TB, script string) string {
	t.Helper()
	out, err := m.run(script, nil)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// Await runs a shell script again and again until it succeeds.
func (m *Machine) Await(t testing.TB, script string) (out string) {
	t.Helper()
	m.poll(t, 500*time.Millisecond, func() (err error) {
		out, err = m.run(script, nil)
		return err
	})
	return out
}

// Put copies the host's folder from to the machine's folder to.
func (m *Machine) Put(t testing.TB, from, to string) {
	t.Helper()
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	err := w.AddFS(os.DirFS(from))
	if err == nil {
		err = w.Close()
	}
	if err == nil {
		_, err = m.run(fmt.Sprintf("mkdir -p %s; tar -x -m -C %[1]s", to), &archive)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func (m *Machine) run(script string, stdin io.Reader) (string, error) {
	client := m.client
	defer time.AfterFunc(timeout, func() { _ = client.Close() }).Stop()
	session, err := client.NewSession()
	if err != nil {
		return "", err
	}
	defer session.Close()
	session.Stdin = stdin
	out, err := session.CombinedOutput("set -e -o pipefail; PATH=/usr/sbin:/usr/bin; " + script)
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out)), err
}
