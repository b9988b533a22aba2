package cal

import (
	"crypto/rand"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"broadside/certs"
	"broadside/internal/config"
	"broadside/internal/mode"
	"broadside/internal/mode/cal/credential"
	"broadside/internal/test/must"
)

// newMode returns a mode that has not been started, for a device called van.
func newMode(t *testing.T, role, dir string) *Mode {
	ca, file := must.Get(certs.NewCA(rand.Reader)), filepath.Join(t.TempDir(), "cal.key")
	must.NoError(t, os.WriteFile(file, must.Get(credential.Issue(ca, credential.Identity{Name: "van", Role: role})), 0o600))
	trust := func() []certs.Authority { return []certs.Authority{ca.Authority()} }
	return New(t.Context(), config.CAL{Role: role, Dir: dir, Credential: file}, trust, mode.Disks{}, discardLog)
}

type duplexRecorder struct{ *httptest.ResponseRecorder }

func (duplexRecorder) EnableFullDuplex() error          { return nil }
func (duplexRecorder) SetWriteDeadline(time.Time) error { return nil }

func TestCommandWaitsForASlowStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMode(t, config.RoleConsumer, t.TempDir())
		time.AfterFunc(time.Minute, func() { _ = m.Run(t.Context()) }) // a failure shows up in the response
		response := duplexRecorder{httptest.NewRecorder()}
		m.Routes()[ListRoute][http.MethodPost](response, httptest.NewRequest(http.MethodPost, ListRoute, nil))
		if got := response.Body.String(); got != `{"result":{"recordings":[]}}`+"\n" {
			t.Errorf("got %s", got)
		}
	})
}
