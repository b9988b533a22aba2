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
	// maxConnections limits the open connections. It applies once to the callers who may make
	// changes, and once to all others.
	maxConnections = 64
	maxHeaderBytes = 8 << 10
	// readTimeout is how long the server waits for a client's request.
	readTimeout = 10 * time.Second
	// writeTimeout is how long the server may take to write an answer, or one part of a
	// stream. It is also how long a client waits for an answer to begin.
	writeTimeout = 6 * readTimeout

	// importProtocol names the protocol that POST /v1/import switches its connection to. The
	// protocol is private to this program. Raise its number whenever it changes, because an
	// old daemon may still be running after an upgrade.
	importProtocol = "broadside-import-1"
)

// A Device is the running daemon, which the server reports on and controls.
type Device interface {
	Status() Status
	Files() Files
	Peers() Peers
	Events() *Events
	Subscriptions() Subscriptions
	Subscribe(pattern.Pattern) (Change, error)
	Unsubscribe(pattern.Pattern) (Change, error)
	// Verify checks the stored files. It returns an error only if ctx ends.
	Verify(ctx context.Context, progress func(Verification)) (Verification, error)
	// Import reads a repository through conn.
	Import(ctx context.Context, conn io.ReadWriteCloser) error
}

// An errorBody is the body of every answer that is not a success.
type errorBody struct {
	Error string `json:"error"`
}

type connKey struct{}

// Serve answers requests on l until ctx ends. It serves the standard routes and extraRoutes,
// whose keys are paths.
func Serve(ctx context.Context, l net.Listener, device Device, extraRoutes map[string]Route, log *slog.Logger) error {
	server := &http.Server{
		Handler:        handler(device, extraRoutes, log),
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    readTimeout,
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

// A Route maps HTTP methods to their handlers. Every method except GET counts as a change,
// which only some users may make.
type Route map[string]http.HandlerFunc

func handler(device Device, extraRoutes map[string]Route, log *slog.Logger) http.HandlerFunc {
	routes := map[string]Route{
		"/v1/status": Query(device.Status),
		"/v1/files":  Query(device.Files),
		"/v1/peers":  Query(device.Peers),
		"/v1/events": {http.MethodGet: device.Events().serve},
		"/v1/subscriptions": {
			http.MethodGet:    jsonHandler(device.Subscriptions),
			http.MethodPost:   changeSubscriptions(device.Subscribe),
			http.MethodDelete: changeSubscriptions(device.Unsubscribe),
		},
		"/v1/verify": {http.MethodPost: serveVerify(device)},
		"/v1/import": {http.MethodPost: func(w http.ResponseWriter, r *http.Request) { serveImport(w, r, device, log) }},
		"/metrics":   {http.MethodGet: serveMetrics(device)},
	}
	maps.Copy(routes, extraRoutes)
	return func(w http.ResponseWriter, r *http.Request) {
		who, _ := r.Context().Value(connKey{}).(caller)
		switch route := routes[r.URL.Path]; {
		case route == nil:
			writeJSON(w, http.StatusNotFound, errorBody{"the running daemon has no such route: try /v1/status, or restart it if broadside has been upgraded"})
		case route[r.Method] == nil:
			methods := strings.Join(slices.Sorted(maps.Keys(route)), ", ")
			w.Header().Set("Allow", methods)
			writeJSON(w, http.StatusMethodNotAllowed, errorBody{"this route takes only " + methods})
		case r.Method != http.MethodGet && !who.mayChange:
			writeJSON(w, http.StatusForbidden, errorBody{"only root and the service's user and group may change a running device: try sudo"})
		default:
			route[r.Method](w, r)
		}
	}
}

// Query returns a GET route that answers with value's result as JSON. Any user may read it.
func Query[T any](value func() T) Route { return Route{http.MethodGet: jsonHandler(value)} }

func jsonHandler[T any](value func() T) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, value()) }
}

func writeJSON(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // An error means that the client has disconnected.
}

func serveImport(w http.ResponseWriter, r *http.Request, device Device, log *slog.Logger) {
	if r.Header.Get("Upgrade") != importProtocol {
		writeJSON(w, http.StatusUpgradeRequired, errorBody{"the running daemon is another release than this command: restart it"})
		return
	}
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		writeJSON(w, http.StatusInternalServerError, errorBody{err.Error()})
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
