package web

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/test/must"
)

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		code    int
		name    string
		kind    Kind
		oneFile bool
	}{
		{401, manifestName, Denied, false}, {403, manifestName, Denied, true}, {403, blobName, Missing, true},
		{410, blobName, Missing, true}, {500, blobName, Failed, true}, {503, blobName, Failed, false},
		{511, blobName, Denied, false}, {304, manifestName, Failed, false},
	} {
		withServer(t, func(w http.ResponseWriter, _ *http.Request, _ int) { w.WriteHeader(c.code) }, func(s *testServer) {
			_, err := s.read(c.name, 0, 1)
			must.Equal(s.t, http.StatusText(c.code), expectError(s.t, err, c.kind, http.StatusText(c.code)).OneFile, c.oneFile)
		})
	}
}

func TestManyBrokenFilesAreTheServersFault(t *testing.T) {
	withServer(t, func(w http.ResponseWriter, r *http.Request, n int) { static(&droppingWriter{w, 1}, r, n) }, func(s *testServer) {
		for i := 1; i <= maxFailed; i++ {
			_, err := s.read(blobName, 0, 100)
			must.Equal(s.t, "blamed on one file", expectError(s.t, err, Failed, "breaks off").OneFile, i < maxFailed)
		}
		must.Equal(s.t, "requests", len(s.requests), maxFailed*maxTries)
	})
}

func TestRetryAfter(t *testing.T) {
	withServer(t, func(w http.ResponseWriter, r *http.Request, n int) {
		// The server's clock is not this device's.
		w.Header().Set("Date", "Mon, 01 Jun 2026 12:00:00 GMT")
		if wait := map[int]string{2: "7", 4: "Mon, 01 Jun 2026 12:10:00 GMT", 5: "99999999999"}[n]; wait != "" {
			w.Header().Set("Retry-After", wait)
			w.WriteHeader(http.StatusTooManyRequests)
			return
		}
		static(w, r, n)
	}, func(s *testServer) {
		start := time.Now()
		s.expect(blobName, 0, content)
		s.expect(blobName, 0, content)
		must.Equal(s.t, "waited", time.Since(start), 7*time.Second)
		for _, want := range []time.Duration{10 * time.Minute, maxRetryAfter} {
			_, err := s.read(blobName, 0, 1)
			must.Equal(s.t, "to wait", expectError(s.t, err, Failed, "429").RetryAfter, want)
		}
	})
}

func TestRedirectsDoNotLeakSecrets(t *testing.T) {
	withServer(t, func(w http.ResponseWriter, r *http.Request, n int) {
		switch n {
		case 2:
			http.Redirect(w, r, "http://depot.invalid:81/b", http.StatusFound)
		case 3:
			static(w, r, n)
		default:
			http.Redirect(w, r, "/a", http.StatusMovedPermanently)
		}
	}, func(s *testServer) {
		s.expect(blobName, 5, content[5:])
		must.Equal(s.t, "passwords", s.headers("Authorization"), "Basic dmFuOnMzY3JldA==,Basic dmFuOnMzY3JldA==,")
		must.Equal(s.t, "referers", s.headers("Referer"), ",,")
		must.Equal(s.t, "ranges", s.headers("Range"), "bytes=5-,bytes=5-,bytes=5-")
		_, err := s.read(blobName, 0, 1)
		expectError(s.t, err, Failed, "in a loop")
	})
}

func TestProxyRefusesATunnel(t *testing.T) {
	withServer(t, func(w http.ResponseWriter, _ *http.Request, _ int) { w.WriteHeader(http.StatusProxyAuthRequired) }, func(s *testServer) {
		s.base.Scheme = "https"
		s.transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: "proxy.invalid", User: url.UserPassword("van", "s3cret")})
		_, err := s.read(blobName, 0, 1)
		expectError(s.t, err, Denied, "the proxy answers 407")
	})
}

func TestTLS(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { static(w, r, 0) }))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	client := func(config *tls.Config) *testServer {
		base, _ := url.Parse(server.URL)
		s := &testServer{Client: New(t.Context(), base), t: t}
		s.transport.TLSClientConfig = config
		t.Cleanup(func() { _ = s.Client.Close() })
		return s
	}
	client(&tls.Config{RootCAs: roots}).expect(blobName, 0, content)
	for words, config := range map[string]*tls.Config{
		"SSL_CERT_FILE": {RootCAs: x509.NewCertPool()},
		"login":         {RootCAs: roots, ServerName: "depot.invalid"},
		"1970":          {RootCAs: roots, Time: func() time.Time { return server.Certificate().NotBefore.Add(-time.Hour) }},
	} {
		_, err := client(config).read(blobName, 0, 1)
		expectError(t, err, Insecure, words)
		expectError(t, err, Insecure, "http://, which is safe")
	}
}

func TestNoNetworkDiffersFromNoServer(t *testing.T) {
	for cause, kind := range map[error]Kind{
		&net.DNSError{Name: "depot.invalid", IsNotFound: true}: Unreachable,
		&net.DNSError{UnwrapErr: syscall.ECONNREFUSED}:         Unreachable,
		os.NewSyscallError("connect", syscall.ENETUNREACH):     Unreachable,
		os.ErrDeadlineExceeded:                                 Unreachable,
		os.NewSyscallError("connect", syscall.ECONNREFUSED):    Failed,
	} {
		dial := &net.OpError{Op: "dial", Err: cause}
		expectError(t, diagnose(&url.Error{URL: "?s3cret", Err: dial}), kind, "")
		expectError(t, diagnose(&net.OpError{Op: "proxyconnect", Err: dial}), kind, "")
	}
}

func FuzzParse(f *testing.F) {
	for _, address := range []string{"https://van:s3cret@example.org/a b/broadside.txt?key=1#x", "http://[::1]:80", "http://a:1/b@c", "ftp://a"} {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		u, err := Parse(address)
		if err != nil {
			return
		}
		shown := Redact(u)
		if strings.Count(strings.ReplaceAll(shown, "://"+Hidden+"@", ""), "@") > 0 || u.RawQuery != "" && !strings.HasSuffix(shown, "?"+Hidden) {
			t.Errorf("%q is shown as %q", address, shown)
		}
	})
}
