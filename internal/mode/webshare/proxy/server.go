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
	maxClients    = 256 // the most connections at once
	clientTimeout = 30 * time.Second
)

// Serve runs the HTTP proxy until ctx ends. It serves this device, and the clients in clientSubnet.
func (t *Transport) Serve(ctx context.Context, l net.Listener, clientSubnet netip.Prefix) error {
	discardLog := log.New(io.Discard, "", 0) // the server's log lines would contain URLs
	forward := &httputil.ReverseProxy{
		Transport: t, ErrorLog: discardLog, ErrorHandler: writeErrorPage, FlushInterval: 100 * time.Millisecond,
		Rewrite: rewriteRequest, ModifyResponse: rewriteResponse,
	}
	server := &http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { t.handle(w, r, clientSubnet, forward) }),
		ReadHeaderTimeout: clientTimeout, IdleTimeout: clientTimeout, MaxHeaderBytes: 64 << 10, ErrorLog: discardLog,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener{l}, maxClients)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (t *Transport) handle(w http.ResponseWriter, r *http.Request, clientSubnet netip.Prefix, forward http.Handler) {
	client, _ := netip.ParseAddrPort(r.RemoteAddr) // a client without a valid address is refused below
	from := client.Addr().Unmap()
	if !from.IsLoopback() && from != clientSubnet.Addr() {
		r = r.WithContext(context.WithValue(r.Context(), remoteClientKey{}, true))
	}
	switch left, limited := forwardsLeft(r); {
	case !from.IsLoopback() && !clientSubnet.Contains(from):
		t.Counters.Add("clients_refused", 1)
		page{http.StatusForbidden, "This proxy is not for you", []string{"It serves only its own subnet."}, ""}.write(w, r)
	case r.Method == http.MethodConnect:
		t.tunnel(w, r)
	case r.URL.Scheme != "http" && r.URL.Scheme != "https" || r.URL.Hostname() == "":
		page{http.StatusBadRequest, "This is a proxy", []string{"It takes whole http:// URLs."}, "Set this address as the HTTP proxy of your browser."}.write(w, r)
	case limited && left == 0:
		answerAsLastHop(w, r)
	default:
		w.Header()["Content-Type"] = nil // otherwise the server guesses a type when the origin gave none
		if r.ContentLength != 0 {
			r.Body = upload{r.Body, http.NewResponseController(w)}
		}
		forward.ServeHTTP(w, r)
	}
}

// An upload is the body of a request. Reading it fails if it stalls for clientTimeout.
type upload struct {
	io.ReadCloser
	control *http.ResponseController
}

func (u upload) Read(b []byte) (int, error) {
	_ = u.control.SetReadDeadline(time.Now().Add(clientTimeout)) // if the connection is closed, Read reports it
	n, err := u.ReadCloser.Read(b)
	if err == io.EOF {
		_ = u.control.SetReadDeadline(time.Time{}) // the response may take longer than clientTimeout
	}
	return n, err
}

// A listener returns connections that fail when a write stalls for idleTimeout.
type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return clientConn{conn}, nil
}

type clientConn struct{ net.Conn }

func (c clientConn) Write(b []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(idleTimeout)) // if the connection is closed, Write reports it
	return c.Conn.Write(b)
}
