package daemon

import (
	"bytes"
	"io"
	"log/slog"
	"os"

	"github.com/coreos/go-systemd/v22/journal"
)

// NewLog returns the daemon's log. The journal keeps the time itself, and takes
// each line's priority from a prefix.
func NewLog(w io.Writer, level slog.Level) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if w == io.Writer(os.Stderr) && stderrIsJournal() {
		w = journalWriter{w}
		options.ReplaceAttr = func(groups []string, a slog.Attr) slog.Attr {
			if len(groups) == 0 && a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		}
	}
	return slog.New(slog.NewTextHandler(w, options))
}

func stderrIsJournal() bool {
	is, err := journal.StderrIsJournalStream()
	return is && err == nil
}

// A journalWriter is given one whole line in each call.
type journalWriter struct{ io.Writer }

func (w journalWriter) Write(line []byte) (int, error) {
	level, rest, _ := bytes.Cut(line, []byte(" "))
	priority := map[string]string{"level=ERROR": "<3>", "level=WARN": "<4>"}[string(level)]
	_, err := w.Writer.Write(append([]byte(priority), rest...))
	return len(line), err
}
