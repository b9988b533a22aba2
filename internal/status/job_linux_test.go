package status

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// A lateBody is a request body whose Read blocks until the server has disconnected.
type lateBody struct{ disconnected chan struct{} }

func (b lateBody) Read(p []byte) (int, error) {
	<-b.disconnected
	return len(p), nil
}

func TestRefusedJobGivesItsReasonAndNotABrokenPipe(t *testing.T) {
	path := socketPath(t)
	l, err := new(net.ListenConfig).Listen(t.Context(), "unix", path)
	must.NoError(t, err)
	defer l.Close()
	// The reason comes after more progress than the client has buffered.
	answer := "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n" + strings.Repeat("{}\n", 10_000) + `{"error":"it is this node"}`
	body := lateBody{make(chan struct{})}
	served := make(chan error, 1)
	go func() {
		defer close(body.disconnected)
		conn, err := l.Accept()
		if err == nil {
			defer conn.Close()
			if _, err = http.ReadRequest(bufio.NewReader(conn)); err == nil {
				_, err = io.WriteString(conn, answer)
			}
		}
		served <- err
	}()
	_, err = RunJob[bool](t.Context(), Client{path}, "/job", body, 1<<30, func(_, _ uint64) { <-body.disconnected })
	must.NoError(t, <-served)
	must.ErrorContains(t, err, "it is this node")
}
