package daemon

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
)

// A stuckWriter accepts nothing until release is closed.
type stuckWriter struct {
	release chan struct{}
	lines   []string
}

func (w *stuckWriter) Write(line []byte) (int, error) {
	<-w.release
	w.lines = append(w.lines, string(line))
	return len(line), nil
}

func TestLogDoesNotWaitForItsOutputAndKeepsTheOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 10_000
		out := &stuckWriter{release: make(chan struct{})}
		log, flush := NewLog(out, slog.LevelInfo)
		for i := range count {
			log.Info("line", "n", i)
		}
		close(out.release)
		flush()
		if len(out.lines) != count {
			t.Fatalf("got %d lines, want %d", len(out.lines), count)
		}
		for i, line := range out.lines {
			if !strings.HasSuffix(line, fmt.Sprintf(" n=%d\n", i)) {
				t.Fatalf("line %d is %q", i, line)
			}
		}
	})
}

func TestFullLogQueueReportsTheDroppedLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := &stuckWriter{release: make(chan struct{})}
		log, flush := NewLog(out, slog.LevelInfo)
		log.Info("first")
		synctest.Wait()
		// Two of these lines fit in the queue, and the third does not.
		for range 3 {
			log.Info(strings.Repeat("x", maxQueuedLogBytes/3))
		}
		log.Info("short")
		close(out.release)
		flush()
		log.Info("last")
		flush()

		want := []string{"first\n", "x\n", "x\n", " lines=2\n", "last\n"}
		if len(out.lines) != len(want) {
			t.Fatalf("got %d lines, want %d", len(out.lines), len(want))
		}
		for i, line := range out.lines {
			if !strings.HasSuffix(line, want[i]) {
				t.Errorf("line %d is %.100q, want it to end with %q", i, line, want[i])
			}
		}
	})
}
