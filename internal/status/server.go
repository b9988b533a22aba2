package status

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"broadside/internal/content/pattern"
)

const (
	maxConnections = 64 // for callers who may make changes, and again for the rest
	maxHeaderBytes = 8 << 10
	// patience is how long a client may keep the server waiting.
	patience      = 10 * time.Second
	writePatience = 6 * patience

	// importProtocol is spoken on the connection of POST /v1/import. It is private
	// to this program. Its number must change with it, for a daemon outlives an upgrade.
	importProtocol = "broadside-import-1"
)

// A Device is what the server tells about.
type Device interface {
	Status() Status
	Files() Files
	Peers() Peers
	Events() *Events
	Subscriptions() Subscriptions
	Subscribe(pattern.Pattern) (Change, error)
	Unsubscribe(pattern.Pattern) (Change, error)
	// Verify fails only if ctx ends.
	Verify(ctx context.Context, progress func(Verification)) (Verification, error)
	// Import reads a repository through conn.
	Import(ctx context.Context, conn io.ReadWriteCloser) error
}

// A problem is the body of every answer that is not a success.
type problem struct {
	Error string `json:"error"`
}

type connKey struct{}

// Serve answers on l until ctx ends, also for the further routes that it is given by path.
func Serve(ctx context.Context, l net.Listener, device Device, further map[string]Route, log *slog.Logger) error {
	server := &http.Server{
		Handler:        handler(device, further, log),
		ReadTimeout:    patience,
		WriteTimeout:   writePatience,
		IdleTimeout:    patience,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.RemoteAddr())
		},
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	err := server.Serve(withCredentials(l))
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// A Route has a handler for each method. All but GET are changes.
type Route map[string]http.HandlerFunc

func handler(device Device, further map[string]Route, log *slog.Logger) http.HandlerFunc {
	routes := map[string]Route{
		"/v1/status": Query(device.Status),
		"/v1/files":  Query(device.Files),
		"/v1/peers":  Query(device.Peers),
		"/v1/events": {http.MethodGet: device.Events().serve},
		"/v1/subscriptions": {
			http.MethodGet:    answer(device.Subscriptions),
			http.MethodPost:   changeSubscriptions(device.Subscribe),
			http.MethodDelete: changeSubscriptions(device.Unsubscribe),
		},
		"/v1/verify": {http.MethodPost: serveVerify(device)},
		"/v1/import": {http.MethodPost: func(w http.ResponseWriter, r *http.Request) { serveImport(w, r, device, log) }},
		"/metrics":   {http.MethodGet: serveMetrics(device)},
	}
	maps.Copy(routes, further)
	return func(w http.ResponseWriter, r *http.Request) {
		who, _ := r.Context().Value(connKey{}).(caller)
		switch route := routes[r.URL.Path]; {
		case route == nil:
			reply(w, http.StatusNotFound, problem{"the running daemon has no such route: try /v1/status, or restart it if broadside has been upgraded"})
		case route[r.Method] == nil:
			methods := strings.Join(slices.Sorted(maps.Keys(route)), ", ")
			w.Header().Set("Allow", methods)
			reply(w, http.StatusMethodNotAllowed, problem{"this route takes only " + methods})
		case r.Method != http.MethodGet && !who.mayChange:
			reply(w, http.StatusForbidden, problem{"only root and the service's user and group may change a running device: try sudo"})
		default:
			route[r.Method](w, r)
		}
	}
}

// Query makes a route that any user may read.
func Query[T any](value func() T) Route { return Route{http.MethodGet: answer(value)} }

func answer[T any](value func() T) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, value()) }
}

func reply(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // the client has left
}

func serveImport(w http.ResponseWriter, r *http.Request, device Device, log *slog.Logger) {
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
