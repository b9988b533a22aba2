package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"

	"broadside/internal/mode"
)

// tunnel handles CONNECT by copying bytes in both directions. It does not inspect or store them.
func (t *Transport) tunnel(w http.ResponseWriter, r *http.Request) {
	if port, err := strconv.ParseUint(r.URL.Port(), 10, 16); err != nil || port == 0 {
		page{http.StatusBadRequest, "This is no place to connect to", []string{"CONNECT takes a host, and a port from 1 to 65535."}, ""}.write(w, r)
		return
	}
	origin, err := t.dial(r.Context(), r.Host, "a proxy cannot see into https; `broadside webshare get` can ask the neighbours for such a URL")
	if err != nil {
		writeErrorPage(w, r, err)
		return
	}
	defer origin.Close()
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	early, _ := buffered.Peek(buffered.Reader.Buffered()) // this cannot fail, because the bytes are already buffered
	_, clientErr := io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	_, originErr := idleTimeoutConn{origin}.Write(early)
	if clientErr != nil || originErr != nil {
		return
	}
	t.Counters.Add("tunnels", 1)
	copiers, ctx := mode.NewGroup(r.Context())
	context.AfterFunc(ctx, func() { _, _ = origin.Close(), conn.Close() })
	copiers.Go(func() error {
		_, err := io.Copy(idleTimeoutConn{origin}, conn)
		if tcp, ok := origin.(*net.TCPConn); ok && err == nil {
			return tcp.CloseWrite() // the response may still be on its way
		}
		return err
	})
	copiers.Go(func() error {
		_, err := io.Copy(conn, idleTimeoutConn{origin})
		return errors.Join(err, io.EOF) // always return an error, so that the other direction stops too
	})
	_ = copiers.Wait() // the two ends report their own errors
}
