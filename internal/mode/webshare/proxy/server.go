package proxy

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"time"

	"golang.org/x/net/netutil"

	"broadside/internal/mode"
)

const (
	maxClients     = 256 // connections
	clientPatience = 30 * time.Second
)

// Serve is the HTTP proxy, until ctx ends. Its clients are this device, and those in guests.
func (s *Switch) Serve(ctx context.Context, l net.Listener, guests netip.Prefix) error {
	quiet := log.New(io.Discard, "", 0) // its lines would hold URLs
	forward := &httputil.ReverseProxy{
		Transport: s, ErrorLog: quiet, ErrorHandler: explain, FlushInterval: 100 * time.Millisecond,
		// The query is the origin's to parse, semicolons and all.
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.RawQuery = r.In.URL.RawQuery },
		ModifyResponse: func(response *http.Response) error {
			response.Header.Add("Via", via)
			return nil
		},
	}
	server := &http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.handle(w, r, guests, forward) }),
		ReadHeaderTimeout: clientPatience, IdleTimeout: clientPatience, MaxHeaderBytes: 64 << 10, ErrorLog: quiet,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener{l}, maxClients)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (s *Switch) handle(w http.ResponseWriter, r *http.Request, guests netip.Prefix, forward http.Handler) {
	client, _ := netip.ParseAddrPort(r.RemoteAddr) // if it is none, it is refused
	from := client.Addr().Unmap()
	if !from.IsLoopback() && from != guests.Addr() {
		r = r.WithContext(context.WithValue(r.Context(), guestKey{}, true))
	}
	switch {
	case !from.IsLoopback() && !guests.Contains(from):
		s.Counters.Add("clients_refused", 1)
		page{http.StatusForbidden, "This proxy is not for you", []string{"It serves only its own subnet."}, ""}.write(w, r)
	case r.Method == http.MethodConnect:
		s.tunnel(w, r)
	case r.URL.Scheme != "http" && r.URL.Scheme != "https" || r.URL.Hostname() == "":
		page{http.StatusBadRequest, "This is a proxy", []string{"It takes whole http:// URLs."}, "Set this address as the HTTP proxy of your browser."}.write(w, r)
	default:
		if r.ContentLength != 0 {
			r.Body = upload{r.Body, http.NewResponseController(w)}
		}
		forward.ServeHTTP(w, r)
	}
}

// An upload is a request's body, which may stall for clientPatience.
type upload struct {
	io.ReadCloser
	control *http.ResponseController
}

func (u upload) Read(b []byte) (int, error) {
	_ = u.control.SetReadDeadline(time.Now().Add(clientPatience)) // if it is closed, Read says so
	n, err := u.ReadCloser.Read(b)
	if err == io.EOF {
		_ = u.control.SetReadDeadline(time.Time{}) // the answer may take longer
	}
	return n, err
}

// A listener's connections fail when a write stalls.
type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return client{conn}, nil
}

type client struct{ net.Conn }

func (c client) Write(b []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(idlePatience)) // if it is closed, Write says so
	return c.Conn.Write(b)
}

// tunnel passes bytes both ways. None of them is seen or stored.
func (s *Switch) tunnel(w http.ResponseWriter, r *http.Request) {
	origin, err := s.dial(r.Context(), r.Host, "a proxy cannot see into https; `broadside webshare get` can ask the neighbours for such a URL")
	if err != nil {
		explain(w, r, err)
		return
	}
	defer origin.Close()
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	early, _ := buffered.Peek(buffered.Reader.Buffered()) // which are there
	_, toClient := io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	if _, toOrigin := (watched{origin}).Write(early); toClient != nil || toOrigin != nil {
		return
	}
	s.Counters.Add("tunnels", 1)
	both, ctx := mode.NewGroup(r.Context())
	context.AfterFunc(ctx, func() { _, _ = origin.Close(), conn.Close() })
	both.Go(func() error {
		_, err := io.Copy(watched{origin}, conn)
		if tcp, ok := origin.(*net.TCPConn); ok && err == nil {
			return tcp.CloseWrite() // the answer may still come
		}
		return err
	})
	both.Go(func() error {
		_, err := io.Copy(conn, watched{origin})
		return errors.Join(err, io.EOF) // which ends the other way too
	})
	_ = both.Wait() // the two ends know better what went wrong
}
