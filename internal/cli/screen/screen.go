// Package screen shows the progress of a long command. On a terminal it redraws the progress
// in place, and on any other output it writes an occasional plain line. It writes only to the
// output that it is given.
package screen

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

const (
	redrawInterval = 50 * time.Millisecond
	// plainLineInterval is the time between progress lines on output that is not a terminal. A
	// command that ends sooner prints none.
	plainLineInterval = 2 * time.Second
	// margin is the number of columns left free for the ^C that a terminal echoes.
	margin = 3
)

// A Screen shows permanent lines, and below them a few progress lines that are redrawn. It is
// not safe for concurrent use.
type Screen struct {
	out           io.Writer
	columns       int // 0 if out is not a terminal
	progressLines int // the number of progress lines shown; the cursor is on the last one
	lastOutput    time.Time
}

// New returns a screen that writes to out. columns is what Columns returns for out.
func New(out io.Writer, columns int) *Screen {
	return &Screen{out: out, columns: columns, lastOutput: time.Now()}
}

// Columns returns the width of a terminal that can redraw lines, and 0 for any
// other output.
func Columns(w io.Writer) int {
	f, ok := w.(*os.File)
	if name := os.Getenv("TERM"); !ok || name == "" || name == "dumb" {
		return 0
	}
	columns, _, err := term.GetSize(int(f.Fd()))
	if err != nil {
		return 0
	}
	if columns == 0 {
		return 80 // A serial console does not know its width.
	}
	return columns
}

// PrintLine removes the progress lines, and writes a permanent line.
func (s *Screen) PrintLine(format string, args ...any) {
	s.Clear()
	fmt.Fprintf(s.out, format+"\n", args...)
	s.lastOutput = time.Now()
}

// Clear removes the progress lines.
func (s *Screen) Clear() { fmt.Fprint(s.out, s.erase()) }

// erase returns the escape sequence that removes the progress lines, and counts them as
// removed.
func (s *Screen) erase() string {
	if s.progressLines == 0 {
		return ""
	}
	up := strings.Repeat("\x1b[A", s.progressLines-1)
	s.progressLines = 0
	return "\r" + up + "\x1b[J"
}

// Draw shows the progress lines that render returns, unless it is too soon after the last
// output. If the output is not a terminal, only the last line is written. The lines must have
// no control characters.
func (s *Screen) Draw(render func() []string) {
	switch age := time.Since(s.lastOutput); {
	case s.columns == 0 && age >= plainLineInterval:
		lines := render()
		s.PrintLine("%s", lines[len(lines)-1])
	case s.columns > 0 && age >= redrawInterval:
		s.Show(render())
	}
}

// Show replaces the progress lines on a terminal. It cuts off lines that are too long, because
// a line that the terminal wraps would not be erased completely. Use Wrap first to keep all of
// a long line.
func (s *Screen) Show(lines []string) {
	for i, line := range lines {
		lines[i] = clip(line, s.columns-margin)
	}
	fmt.Fprint(s.out, s.erase()+strings.Join(lines, "\n"))
	s.progressLines = len(lines)
	s.lastOutput = time.Now()
}

// Wrap breaks a line at spaces into lines that fit the screen. It indents all but the first by
// indent spaces.
func (s *Screen) Wrap(line string, indent int) (lines []string) {
	for {
		head := clip(line, s.columns-margin)
		space := strings.LastIndexByte(head, ' ')
		if head == line || space <= indent {
			return append(lines, line)
		}
		lines = append(lines, line[:space])
		line = strings.Repeat(" ", indent) + line[space+1:]
	}
}

func clip(line string, columns int) string {
	for i, r := range line {
		columns--
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			columns--
		}
		if columns < 0 {
			return line[:i]
		}
	}
	return line
}

// Bar returns a progress bar that has size cells between its brackets.
func Bar(size int, done, total uint64) string {
	full := int(float64(size) * float64(min(done, total)) / float64(max(total, 1)))
	return "[" + strings.Repeat("#", full) + strings.Repeat("-", size-full) + "]"
}
