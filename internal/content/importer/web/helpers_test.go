package web

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	blobName     = "p-maps/00/00000000000000000000000000000000.bin"
	manifestName = "p-maps/manifest.bin"
)

var content = func() []byte {
	b := make([]byte, 1e6)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// A testServer is a web server in virtual time, together with a client. Every host name leads to
// it.
type testServer struct {
	*Client
	t     *testing.T
	conns chan net.Conn

	mu       sync.Mutex
	requests []*http.Request
	dials    int
}

func (s *testServer) Accept() (net.Conn, error) {
	if conn, ok := <-s.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (s *testServer) Addr() net.Addr { return &net.TCPAddr{} }

func (s *testServer) Close() error {
	close(s.conns)
	return nil
}

// A handler answers a request. n is the number of the request, starting at 1.
type handler func(w http.ResponseWriter, r *http.Request, n int)

func withServer(t *testing.T, serve handler, test func(*testServer)) {
	synctest.Test(t, func(t *testing.T) {
		base, err := Parse("http://van:s3cret@depot.invalid/repo?key=s3cret")
		if err != nil {
			t.Fatal(err)
		}
		s := &testServer{Client: New(t.Context(), base), t: t, conns: make(chan net.Conn)}
		s.transport.Proxy = nil
		s.transport.DialContext = func(context.Context, string, string) (net.Conn, error) {
			near, far := net.Pipe()
			s.mu.Lock()
			defer s.mu.Unlock()
			s.dials++
			s.conns <- far
			return near, nil
		}
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.mu.Lock()
			s.requests = append(s.requests, r)
			n := len(s.requests)
			s.mu.Unlock()
			serve(w, r, n)
		})}
		go func() { _ = server.Serve(s) }()
		defer server.Close()
		defer s.Client.Close()
		test(s)
	})
}

func static(w http.ResponseWriter, r *http.Request, _ int) {
	http.ServeContent(w, r, "", time.Now().Truncate(time.Hour).Add(-time.Hour), bytes.NewReader(content))
}

// A droppingWriter drops the connection after a given number of bytes.
type droppingWriter struct {
	http.ResponseWriter
	left int
}

func (c *droppingWriter) Write(p []byte) (int, error) {
	n, err := c.ResponseWriter.Write(p[:min(len(p), c.left)])
	c.left -= n
	if n < len(p) {
		_ = http.NewResponseController(c.ResponseWriter).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func compress(b []byte) []byte {
	var out bytes.Buffer
	z := gzip.NewWriter(&out)
	_, _ = z.Write(b)
	_ = z.Close()
	return out.Bytes()
}

// read reads from one offset to another, in pieces.
func (s *testServer) read(name string, from, to int) ([]byte, error) {
	f := s.Open(name)
	defer f.Close()
	var got bytes.Buffer
	_, err := io.Copy(&got, io.NewSectionReader(f, int64(from), int64(to-from)))
	return got.Bytes(), err
}

func (s *testServer) expect(name string, from int, want []byte) {
	s.t.Helper()
	if got, err := s.read(name, from, from+len(want)); err != nil || !bytes.Equal(got, want) {
		s.t.Errorf("got %d bytes and %v, want the %d from %d", len(got), err, len(want), from)
	}
}

// headers returns the values of one header field in all requests, separated by commas.
func (s *testServer) headers(field string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []string
	for _, r := range s.requests {
		all = append(all, r.Header.Get(field))
	}
	return strings.Join(all, ",")
}

func expectError(t *testing.T, err error, kind Kind, words string) Error {
	t.Helper()
	e, ok := errors.AsType[*Error](err)
	if !ok || e.Kind != kind || !strings.Contains(e.Error(), words) || e.Hint == "" || strings.Contains(e.Error(), "s3cret") {
		t.Fatalf("got %#v, want kind %d with %q, a hint and no secret", err, kind, words)
	}
	return *e
}
