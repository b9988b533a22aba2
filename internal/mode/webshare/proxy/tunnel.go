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

// tunnel passes bytes both ways. None of them is seen or stored.
func (s *Switch) tunnel(w http.ResponseWriter, r *http.Request) {
	if port, err := strconv.ParseUint(r.URL.Port(), 10, 16); err != nil || port == 0 {
		page{http.StatusBadRequest, "This is no place to connect to", []string{"CONNECT takes a host, and a port from 1 to 65535."}, ""}.write(w, r)
		return
	}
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
