package daemon

import (
	"bytes"
	"io"
	"log/slog"
	"os"

	"github.com/coreos/go-systemd/v22/journal"
)

// NewLog returns a logger that writes to w without making its caller wait, so it is safe to
// use under a lock. The lines are queued and written in order by another goroutine. Call flush
// before the process exits, or the last lines may be lost.
//
// If w is connected to journald, the lines have no time, because journald adds it,
// and their level becomes the priority prefix that journald reads.
func NewLog(w io.Writer, level slog.Level) (log *slog.Logger, flush func()) {
	options := &slog.HandlerOptions{Level: level}
	if w == io.Writer(os.Stderr) && stderrIsJournald() {
		w = journaldWriter{w}
		options.ReplaceAttr = func(groups []string, a slog.Attr) slog.Attr {
			if len(groups) == 0 && a.Key == slog.TimeKey {
				return slog.Attr{}
			}
			return a
		}
	}
	direct := slog.New(slog.NewTextHandler(w, options))
	queue := &logQueue{out: w, reportDropped: func(lines int) {
		direct.Warn("log lines were dropped because the log is read too slowly", "lines", lines)
	}}
	return slog.New(slog.NewTextHandler(queue, options)), queue.flush
}

func stderrIsJournald() bool {
	is, err := journal.StderrIsJournalStream()
	return is && err == nil
}

// A journaldWriter replaces the level at the start of a log line with journald's priority
// prefix. Each call of Write must pass one whole line.
type journaldWriter struct{ io.Writer }

func (w journaldWriter) Write(line []byte) (int, error) {
	level, rest, _ := bytes.Cut(line, []byte(" "))
	priority := map[string]string{"level=ERROR": "<3>", "level=WARN": "<4>"}[string(level)]
	_, err := w.Writer.Write(append([]byte(priority), rest...))
	return len(line), err
}
