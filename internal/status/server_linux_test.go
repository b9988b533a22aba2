package status

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"broadside/internal/content/pattern"
	"broadside/internal/test/must"
)

// An echoDevice has fixed answers, and sends back what an import sends.
type echoDevice struct{}

func (echoDevice) Status() Status {
	return Status{Version: "1.2", Bytes: Bytes{Received: 1 << 40}, Health: []Warning{{"c", "m", "h"}}}
}

func (echoDevice) Files() Files {
	return Files{[]File{{Provider: "maps", Name: "a", State: Partial, Progress: 0.5, Incoming: &Incoming{2, 10, 5}}}}
}

func (echoDevice) Peers() Peers {
	return Peers{[]Contact{{"02:00:00:00:00:01", 1.5, 0.25, 1500, 1, 2, 3, -61}}, []Contact{}}
}

func (echoDevice) Events() *Events { return new(Events) }

func (echoDevice) Subscriptions() Subscriptions { return Subscriptions{[]string{"maps"}, []string{}} }

func (echoDevice) Subscribe(p pattern.Pattern) (Change, error) {
	return Change{Subscriptions: Subscriptions{[]string{p.String()}, []string{}}, Changed: true}, nil
}

func (echoDevice) Unsubscribe(p pattern.Pattern) (Change, error) {
	return Change{}, &RequestError{http.StatusConflict, "not " + p.String()}
}

func (echoDevice) Verify(_ context.Context, progress func(Verification)) (Verification, error) {
	v := Verification{Bytes: 1, TotalBytes: 2, Faulty: 1, Faults: []Fault{{"maps", "a", "corrupt"}}}
	progress(v)
	v.Done = true
	return v, nil
}

func (echoDevice) Import(_ context.Context, conn io.ReadWriteCloser) error {
	_, err := io.Copy(conn, conn)
	return err
}

// socketPath returns a path that is short enough for a Unix socket, in a folder that every
// user may enter.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "status")
	must.NoError(t, err)
	t.Cleanup(func() { must.NoError(t, os.RemoveAll(dir)) })
	must.NoError(t, os.Chmod(dir, 0o755))
	return filepath.Join(dir, "s")
}

func serve(t *testing.T, path string) Client {
	l, err := Listen(t.Context(), path)
	must.NoError(t, err)
	done := make(chan error)
	go func() { done <- Serve(t.Context(), l, echoDevice{}, nil, slog.New(slog.DiscardHandler)) }()
	t.Cleanup(func() { must.NoError(t, <-done) })
	return Client{path}
}

// Outside scripts rely on these bytes.
func TestRoutes(t *testing.T) {
	socket := serve(t, socketPath(t)).Socket
	client := http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, socket) },
	}}
	for _, test := range []struct {
		method, path string
		code         int
		allow, body  string
	}{
		{"GET", "/v1/status", 200, "", `{"version":"1.2","uptime_seconds":0,"radio":{"interface":"","mode":"","state":"","address":"","mtu":0,` +
			`"recoveries":0,"resets":0,"rejoins":0,"stations_deleted":0},"peers":0,` +
			`"files":{"total":0,"complete":0,"partial":0,"wanted":0,"bytes":0,"missing_bytes":0},"providers":null,` +
			`"store":{"dir":"","used_bytes":0,"free_bytes":0,"quota_bytes":0,"reserve_bytes":0},"transfers":null,"sources":null,"modes":null,` +
			`"bytes":{"received":1099511627776,"sent":0,"duplicate":0,"saved":0},` +
			`"counters":{"contacts":0,"files_installed":0,"frames_sent":0,"frames_received":0,"signatures_checked":0,"refused":null,"dropped":null},` +
			`"health":[{"code":"c","message":"m","hint":"h"}]}`},
		{"GET", "/v1/files", 200, "", `{"files":[{"provider":"maps","name":"a","state":"partial","version":0,"size":0,"priority":0,"shared":false,` +
			`"subscribed":false,"progress":0.5,"incoming":{"version":2,"size":10,"received":5}}]}`},
		{"GET", "/v1/peers", 200, "", `{"peers":[{"address":"02:00:00:00:00:01","duration_seconds":1.5,"silent_seconds":0.25,"frame_size":1500,` +
			`"bytes_received":1,"bytes_sent":2,"files_received":3,"signal_dbm":-61}],"recent":[]}`},
		{"GET", "/v1/subscriptions?x=1", 200, "", `{"subscriptions":["maps"],"configured":[]}`},
		{"POST", "/v1/subscriptions?pattern=a/b/", 200, "", `{"subscriptions":["a/b"],"configured":[],"changed":true,"files_removed":0,"bytes_freed":0}`},
		{"DELETE", "/v1/subscriptions?pattern=a", 409, "", `{"error":"not a"}`},
		{"POST", "/v1/subscriptions?pattern=a&pattern=b", 400, "", `{"error":"give one pattern, as {\"pattern\": \"maps/uk\"} in the body or as ?pattern=maps/uk"}`},
		{"PUT", "/v1/subscriptions", 405, "DELETE, GET, POST", `{"error":"this route takes only DELETE, GET, POST"}`},
		{"GET", "/v2/status", 404, "", `{"error":"the running daemon has no such route: try /v1/status, or restart it if broadside has been upgraded"}`},
		{"DELETE", "/v1/files", 405, "GET", `{"error":"this route takes only GET"}`},
		{"GET", "/v1/import", 405, "POST", `{"error":"this route takes only POST"}`},
		{"POST", "/v1/import", 426, "", `{"error":"the running daemon is another release than this command: restart it"}`},
	} {
		request, err := http.NewRequest(test.method, "http://broadside"+test.path, nil)
		must.NoError(t, err)
		response, err := client.Do(request)
		must.NoError(t, err)
		body, err := io.ReadAll(response.Body)
		must.NoError(t, errors.Join(err, response.Body.Close()))
		got := []any{response.StatusCode, response.Header.Get("Content-Type"), response.Header.Get("Allow"), string(body)}
		if diff := cmp.Diff([]any{test.code, "application/json", test.allow, test.body + "\n"}, got); diff != "" {
			t.Errorf("%s %s:\n%s", test.method, test.path, diff)
		}
	}
}

func TestClient(t *testing.T) {
	c, d := serve(t, socketPath(t)), echoDevice{}
	status, statusErr := c.Status(t.Context())
	files, filesErr := c.Files(t.Context())
	peers, peersErr := c.Peers(t.Context())
	must.NoError(t, errors.Join(statusErr, filesErr, peersErr, echo(t.Context(), c)))
	if diff := cmp.Diff([]any{d.Status(), d.Files(), d.Peers()}, []any{status, files, peers}); diff != "" {
		t.Error(diff)
	}
	_, err := GetJSON[Status](t.Context(), c, "/v9/status")
	must.ErrorContains(t, err, "no such route")

	var steps []Verification
	last, err := c.Verify(t.Context(), func(v Verification) { steps = append(steps, v) })
	if err != nil || len(steps) != 1 || steps[0].Faults != nil || !last.Done || len(last.Faults) != 1 {
		t.Errorf("verify gave %+v, then %+v, %v", steps, last, err)
	}
}

func TestMetricLabelsAreEscaped(t *testing.T) {
	got := string(metrics(Status{Version: "1\"} 2\n\\"}))
	if want := `broadside_build_info{version="1\"} 2\n\\"} 1` + "\n"; !strings.Contains(got, want) {
		t.Errorf("no %q in\n%s", want, got)
	}
}

// echo opens an import connection, and checks that it carries data in both directions.
func echo(ctx context.Context, c Client) error {
	conn, err := c.Import(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "ping"); err != nil {
		return err
	}
	if got, err := io.ReadAll(io.LimitReader(conn, 4)); string(got) != "ping" {
		return errors.Join(errors.New("no echo"), err)
	}
	return nil
}

func TestCountFiles(t *testing.T) {
	var got FileCounts
	for _, f := range []File{{State: Complete, Size: 1}, {State: Partial, Size: 2, Incoming: &Incoming{2, 9, 4}}, {State: Wanted}, {State: Withdrawn}} {
		got.Add(f)
	}
	if want := (FileCounts{Total: 3, Complete: 1, Partial: 1, Wanted: 1, Bytes: 3, MissingBytes: 5}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
