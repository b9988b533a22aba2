package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"broadside/internal/base/text"
	"broadside/internal/cli/screen"
	"broadside/internal/status"
)

const (
	watchInterval    = time.Second
	transferBarWidth = 10
	// labelWidth is the width of the first column that printStatus prints.
	labelWidth = 9
)

// A statusWatcher shows the status repeatedly. On a terminal it redraws the status in place.
// On other output it prints only the lines that have changed.
type statusWatcher struct {
	out      io.Writer
	screen   *screen.Screen
	terminal bool
	shown    []string
	meters   map[string]*screen.Meter // by "provider/name"
}

// watchStatus shows the status until ctx ends, which is not an error. It keeps going while the
// daemon restarts.
func watchStatus(ctx context.Context, c status.Client, out io.Writer, asJSON bool) error {
	columns := screen.Columns(out)
	w := &statusWatcher{out: out, screen: screen.New(out, columns), terminal: columns > 0 && !asJSON}
	if w.terminal {
		defer fmt.Fprintln(out)
	}
	for ticker, first := time.NewTicker(watchInterval), true; ; first = false {
		var s status.Status
		raw, err := status.GetJSON[json.RawMessage](ctx, c, statusRoute)
		if err == nil && !asJSON {
			s, err = decode[status.Status](raw)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case err != nil && first:
			return err
		case asJSON && err != nil:
			err = nil
		case asJSON:
			err = json.NewEncoder(out).Encode(raw)
		case errors.Is(err, status.ErrNoDaemon):
			err = w.show([]string{"Waiting for the daemon, which has stopped."})
		case err != nil:
			err = w.show([]string{text.Safe(err.Error())})
		default:
			err = w.show(w.render(time.Now(), s))
		}
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (w *statusWatcher) render(now time.Time, s status.Status) []string {
	meters := map[string]*screen.Meter{}
	lines := statusLines(s, func(t status.Transfer) string {
		name := t.Provider + "/" + t.Name
		meters[name] = w.meters[name]
		if meters[name] == nil {
			meters[name] = new(screen.Meter)
		}
		meters[name].Update(now, t.Received)
		return meters[name].Estimate(t.Size - t.Received)
	})
	w.meters = meters
	if !w.terminal {
		return lines[1:] // Leave out the line with the uptime, which changes every time.
	}
	return lines
}

func (w *statusWatcher) show(lines []string) error {
	var b strings.Builder
	var wrapped []string
	for _, line := range lines {
		if w.terminal {
			wrapped = append(wrapped, w.screen.Wrap(line, labelWidth)...)
		} else if !slices.Contains(w.shown, line) {
			b.WriteString(line + "\n")
		}
	}
	w.shown = lines
	if w.terminal {
		w.screen.Show(wrapped)
	}
	_, err := io.WriteString(w.out, b.String())
	return err
}
