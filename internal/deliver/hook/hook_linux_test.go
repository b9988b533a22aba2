package hook

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"broadside/certs"
	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

func certificate(name string, version uint32, content byte) *certs.Certificate {
	return &certs.Certificate{Provider: "maps", Name: name, Version: version, SHA256: [32]byte{content}}
}

func testChange(kind, name string, version uint32) Change {
	return ChangeOf("/", certificate(name, version, byte(version)), kind == status.FileUpdated)
}

func shellRunner(store, script string) *Runner {
	r := New(store, slog.New(slog.DiscardHandler))
	r.SetCommand([]string{"sh", "-c", script, "hook"})
	return r
}

// scriptOutput runs a script once and returns a message that ends with its output. It makes
// the script fail, because the runner keeps the output only of a failed run.
func scriptOutput(ctx context.Context, store, script string) string {
	r := shellRunner(store, script+"; exit 1")
	r.Add(testChange(status.FileUpdated, "a", 1))
	r.Drain(ctx)
	return r.Health()[0].Message
}

func TestEachFileGetsOneRunAndNoShellReadsItsName(t *testing.T) {
	log := filepath.Join(t.TempDir(), "log")
	t.Setenv("LOG", log)
	t.Setenv("NOTIFY_SOCKET", "/the/daemon's")
	r := shellRunner(t.TempDir(), `echo "$#|$1|$BROADSIDE_EVENT|$BROADSIDE_PROVIDER|$BROADSIDE_NAME|$BROADSIDE_VERSION|$NOTIFY_SOCKET" >>"$LOG"`)
	r.Add(testChange(status.FileUpdated, "a; $(id) *", 1))
	r.Add(testChange(status.FileUpdated, "b", 1))
	r.Add(testChange(status.FileRemoved, "a; $(id) *", 2))
	r.Drain(t.Context())
	got, err := os.ReadFile(log)
	want := "1|/files/maps/a; $(id) *|file_removed|maps|a; $(id) *|2|\n1|/files/maps/b|file_updated|maps|b|1|\n"
	if string(got) != want || r.Health() != nil {
		t.Errorf("got %q, %v, %v", got, err, r.Health())
	}
}

func TestFailureIsAWarningUntilARunSucceeds(t *testing.T) {
	r := shellRunner(t.TempDir(), `test "$BROADSIDE_NAME" = good || { printf '\033[2Jbusy'; yes | head -c 1000000; exit 3; }`)
	r.Add(testChange(status.FileUpdated, "bad", 1))
	r.Drain(t.Context())
	if got := r.Health()[0].Message; !strings.Contains(got, `sh, for maps/bad: exit status 3: "\x1b[2Jbusy`) || len(got) > 3*maxOutput {
		t.Errorf("got %q", got)
	}
	r.Add(testChange(status.FileUpdated, "good", 1))
	r.Drain(t.Context())
	if r.Health() != nil {
		t.Errorf("still %v", r.Health())
	}
}

func TestCommandThatHangsIsKilled(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if got := scriptOutput(ctx, t.TempDir(), "sleep 600"); !strings.Contains(got, "killed after") {
		t.Errorf("got %q", got)
	}
}

func TestRootRunsTheCommandAsTheStoresOwner(t *testing.T) {
	need.Root(t)
	store := t.TempDir()
	must.NoError(t, os.Chown(store, 54321, 54322))
	t.Chdir("/")
	if got := scriptOutput(t.Context(), store, "echo $(id -u) $(id -G)"); !strings.HasSuffix(got, ": 54321 54322") {
		t.Errorf("got %q", got)
	}
	if uid, gid, _ := otherOwner(filepath.Join(store, runLogFile)); uid != 54321 || gid != 54322 {
		t.Errorf("the record belongs to %d:%d", uid, gid)
	}
}

func TestMissedRunsAreMadeAtTheNextStart(t *testing.T) {
	store := t.TempDir()
	t.Setenv("LOG", filepath.Join(store, "log"))
	r := shellRunner(store, `case $BROADSIDE_NAME in failed) exit 1;; signalled) kill $$;; esac`)
	for _, name := range []string{"same", "signed again", "changed", "withdrawn", "forgotten", "still on disk", "failed", "signalled"} {
		r.Add(testChange(status.FileUpdated, name, 1))
	}
	r.Drain(t.Context())
	r.SetCommand([]string{filepath.Join(store, "missing")})
	r.Add(testChange(status.FileUpdated, "not started", 1))
	r.Drain(t.Context())
	must.NoError(t, os.MkdirAll(filepath.Join(store, "files/maps"), 0o755))
	must.NoError(t, os.WriteFile(filepath.Join(store, "files/maps/still on disk"), nil, 0o644))

	held := func(yield func(*certs.Certificate, bool) bool) {
		for _, name := range []string{"same", "failed", "signalled", "not started", "new"} {
			yield(certificate(name, 1, 1), true)
		}
		yield(certificate("signed again", 2, 1), true)
		yield(certificate("changed", 2, 2), true)
		yield(certificate("withdrawn", 2, 0), false)
		yield(certificate("came and went", 2, 0), false)
	}
	for range 2 { // The second start must find no missed runs.
		r = shellRunner(store, `echo "$BROADSIDE_EVENT $BROADSIDE_NAME $BROADSIDE_VERSION" >>"$LOG"`)
		r.queueMissedRuns(held)
		r.Drain(t.Context())
	}
	want := "file_updated signalled 1\nfile_updated not started 1\nfile_updated new 1\nfile_updated changed 2\n" +
		"file_removed withdrawn 2\nfile_removed forgotten 0\n"
	if got := readFile(t, store, "log"); got != want {
		t.Errorf("got\n%s", got)
	}
}
