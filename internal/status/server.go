package status

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

const (
	maxConnections = 32
	maxHeaderBytes = 8 << 10
	// patience is how long a client may keep the server waiting.
	patience = 10 * time.Second

	// importProtocol is spoken on the connection of POST /v1/import. It is
	// private to one release: both ends are the same program.
	importProtocol = "broadside-import-1"
)

// A Device is what the server tells about.
type Device interface {
	Status() Status
	Files() Files
	Peers() Peers
	Subscriptions() Subscriptions
	// Import reads a repository through conn.
	Import(ctx context.Context, conn io.ReadWriteCloser) error
}

// Subscriptions answers GET /v1/subscriptions.
type Subscriptions struct {
	Subscriptions []string `json:"subscriptions"`
}

// A problem is the body of every answer that is not a success.
type problem struct {
	Error string `json:"error"`
}

type connKey struct{}

// Serve answers on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, device Device, log *slog.Logger) error {
	server := &http.Server{
		Handler:        handler(device, log),
		ReadTimeout:    patience,
		WriteTimeout:   6 * patience,
		IdleTimeout:    patience,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.RemoteAddr())
		},
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	err := server.Serve(netutil.LimitListener(credentialListener{l}, maxConnections))
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

type route struct {
	method string
	serve  http.HandlerFunc
}

func handler(device Device, log *slog.Logger) http.HandlerFunc {
	routes := map[string]route{
		"/v1/status":        get(device.Status),
		"/v1/files":         get(device.Files),
		"/v1/peers":         get(device.Peers),
		"/v1/subscriptions": get(device.Subscriptions),
		"/v1/import":        {http.MethodPost, func(w http.ResponseWriter, r *http.Request) { serveImport(w, r, device, log) }},
	}
	return func(w http.ResponseWriter, r *http.Request) {
		switch route, ok := routes[r.URL.Path]; {
		case !ok:
			reply(w, http.StatusNotFound, problem{"no such route: try /v1/status"})
		case r.Method != route.method:
			w.Header().Set("Allow", route.method)
			reply(w, http.StatusMethodNotAllowed, problem{"this route takes only " + route.method})
		default:
			route.serve(w, r)
		}
	}
}

func get[T any](value func() T) route {
	return route{http.MethodGet, func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, value()) }}
}

func reply(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // the client has left
}

func serveImport(w http.ResponseWriter, r *http.Request, device Device, log *slog.Logger) {
	if who, _ := r.Context().Value(connKey{}).(caller); !who.mayChange {
		reply(w, http.StatusForbidden, problem{"only root and the service's user and group may change a running device: try sudo"})
		return
	}
	if r.Header.Get("Upgrade") != importProtocol {
		reply(w, http.StatusUpgradeRequired, problem{"the running daemon is another release than this command: restart it"})
		return
	}
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		reply(w, http.StatusInternalServerError, problem{err.Error()})
		return
	}
	defer conn.Close()
	_, err = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: "+importProtocol+"\r\n\r\n")
	if err == nil {
		err = device.Import(r.Context(), conn)
	}
	if err != nil {
		log.Warn("import failed", "error", err)
	}
}
