package monitor

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/filestore"
	"broadside/internal/status"
	"broadside/rawlink"
)

func newMonitor() (*Monitor, *bytes.Buffer) {
	var log bytes.Buffer
	return New(slog.New(slog.NewTextHandler(&log, nil)), nil), &log
}

func TestOnlyRealStoreErrorsWarnAndAreLoggedOnce(t *testing.T) {
	m, log := newMonitor()
	m.StoreFailed(fmt.Errorf("install: %w", filestore.ErrOlder))
	if got := m.Warnings(); len(got) > 0 {
		t.Errorf("a version that was overtaken gave %v", got)
	}
	m.StoreFailed(syscall.ENOSPC)
	m.StoreFailed(syscall.EROFS)
	if got := m.Warnings(); len(got) != 1 || !strings.Contains(got[0].Hint, "read-only") || strings.Count(log.String(), "\n") != 1 {
		t.Errorf("the warnings are %v, and the log has:\n%s", got, log)
	}
}

func TestWarningOfALaterReleaseLastsAnHourFromTheLastSign(t *testing.T) {
	m, _ := newMonitor()
	m.NoteUnknown(0, rawlink.Addr{2}, UnknownMessage)
	m.NoteUnknown(30*time.Minute, rawlink.Addr{2}, UnknownMessage)
	for _, c := range []struct {
		at   time.Duration
		want int
	}{{89 * time.Minute, 1}, {90 * time.Minute, 0}} {
		m.Tick(c.at)
		if got := m.Warnings(); len(got) != c.want {
			t.Errorf("after %s the warnings are %v", c.at, got)
		}
	}
}

func TestContactLogIsBounded(t *testing.T) {
	m, log := newMonitor()
	contacts := NewContactLog(m, nil)
	contacts.Ended(0, 0, status.Contact{Address: "moved nothing"})
	for i := range 300 {
		contacts.Ended(0, 0, status.Contact{Address: fmt.Sprint(i), BytesSent: 1})
	}
	if lines, dropped := strings.Count(log.String(), "\n"), m.Dropped()[string(TooManyLogLines)]; lines != 100 || dropped != 200 || strings.Contains(log.String(), "nothing") {
		t.Errorf("%d lines were logged and %d dropped", lines, dropped)
	}
	if recent := contacts.Recent(3 * time.Second); len(recent) != maxRecent || recent[0].Address != "299" || recent[0].SilentSeconds != 3 {
		t.Errorf("%d contacts are remembered, the first being %+v", len(recent), recent[0])
	}
}
