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
		Rewrite: rewriteRequest, ModifyResponse: rewriteResponse,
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
	switch left, limited := forwardsLeft(r); {
	case !from.IsLoopback() && !guests.Contains(from):
		s.Counters.Add("clients_refused", 1)
		page{http.StatusForbidden, "This proxy is not for you", []string{"It serves only its own subnet."}, ""}.write(w, r)
	case r.Method == http.MethodConnect:
		s.tunnel(w, r)
	case r.URL.Scheme != "http" && r.URL.Scheme != "https" || r.URL.Hostname() == "":
		page{http.StatusBadRequest, "This is a proxy", []string{"It takes whole http:// URLs."}, "Set this address as the HTTP proxy of your browser."}.write(w, r)
	case limited && left == 0:
		answerAsLastHop(w, r)
	default:
		w.Header()["Content-Type"] = nil // or else the server guesses one where the origin gave none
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
