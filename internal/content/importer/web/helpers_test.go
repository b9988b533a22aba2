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

// A site is a web server in virtual time, which every host name leads to.
type site struct {
	*Client
	t     *testing.T
	conns chan net.Conn

	mu       sync.Mutex
	requests []*http.Request
	dials    int
}

func (s *site) Accept() (net.Conn, error) {
	if conn, ok := <-s.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (s *site) Addr() net.Addr { return &net.TCPAddr{} }

func (s *site) Close() error {
	close(s.conns)
	return nil
}

// A handler is told which request this is, from 1.
type handler func(w http.ResponseWriter, r *http.Request, n int)

func visit(t *testing.T, serve handler, test func(*site)) {
	synctest.Test(t, func(t *testing.T) {
		base, err := Parse("http://van:s3cret@depot.invalid/repo?key=s3cret")
		if err != nil {
			t.Fatal(err)
		}
		s := &site{Client: New(t.Context(), base), t: t, conns: make(chan net.Conn)}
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

// A cutter drops the connection after so many bytes.
type cutter struct {
	http.ResponseWriter
	left int
}

func (c *cutter) Write(p []byte) (int, error) {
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
func (s *site) read(name string, from, to int) ([]byte, error) {
	f := s.Open(name)
	defer f.Close()
	var got bytes.Buffer
	_, err := io.Copy(&got, io.NewSectionReader(f, int64(from), int64(to-from)))
	return got.Bytes(), err
}

func (s *site) expect(name string, from int, want []byte) {
	s.t.Helper()
	if got, err := s.read(name, from, from+len(want)); err != nil || !bytes.Equal(got, want) {
		s.t.Errorf("got %d bytes and %v, want the %d from %d", len(got), err, len(want), from)
	}
}

// headers returns one field of each request, with commas between.
func (s *site) headers(field string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []string
	for _, r := range s.requests {
		all = append(all, r.Header.Get(field))
	}
	return strings.Join(all, ",")
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func refused(t *testing.T, err error, kind Kind, words string) Error {
	t.Helper()
	e, ok := errors.AsType[*Error](err)
	if !ok || e.Kind != kind || !strings.Contains(e.Error(), words) || e.Hint == "" || strings.Contains(e.Error(), "s3cret") {
		t.Fatalf("got %#v, want kind %d with %q, a hint and no secret", err, kind, words)
	}
	return *e
}
