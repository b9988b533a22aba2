// Package screen shows the progress of a long command: redrawn in place on a
// terminal, and as an occasional plain line anywhere else.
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
	redrawEvery = 50 * time.Millisecond
	// plainEvery keeps a short command silent where nothing can be redrawn.
	plainEvery = 2 * time.Second
	// margin leaves room for a ^C.
	margin = 3
)

// A Screen shows lines that stay, and below them a few that are redrawn. It is
// for one goroutine.
type Screen struct {
	out     io.Writer
	columns int // 0 if it is not a terminal
	live    int // lines to be redrawn; the cursor is on the last
	drawn   time.Time
}

// New returns a screen of the width that Columns gives for out.
func New(out io.Writer, columns int) *Screen {
	return &Screen{out: out, columns: columns, drawn: time.Now()}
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
		return 80 // a serial console does not know
	}
	return columns
}

// Say writes a line that stays.
func (s *Screen) Say(format string, args ...any) {
	s.Clear()
	fmt.Fprintf(s.out, format+"\n", args...)
	s.drawn = time.Now()
}

// Clear removes the picture.
func (s *Screen) Clear() { fmt.Fprint(s.out, s.erase()) }

func (s *Screen) erase() string {
	if s.live == 0 {
		return ""
	}
	up := strings.Repeat("\x1b[A", s.live-1)
	s.live = 0
	return "\r" + up + "\x1b[J"
}

// Draw shows a picture unless the last is still fresh. Only its last line goes
// to other than a terminal. The lines must have no control characters.
func (s *Screen) Draw(picture func() []string) {
	switch age := time.Since(s.drawn); {
	case s.columns == 0 && age >= plainEvery:
		lines := picture()
		s.Say("%s", lines[len(lines)-1])
	case s.columns > 0 && age >= redrawEvery:
		s.Show(picture())
	}
}

// Show puts lines on a terminal in place of the picture. They wrap as Wrap has
// it or not at all, because a line that the terminal wraps is not erased whole.
func (s *Screen) Show(lines []string) {
	for i, line := range lines {
		lines[i] = clip(line, s.columns-margin)
	}
	fmt.Fprint(s.out, s.erase()+strings.Join(lines, "\n"))
	s.live, s.drawn = len(lines), time.Now()
}

// Wrap breaks a line at spaces into some that fit, indented after the first.
func (s *Screen) Wrap(line string, indent int) (lines []string) {
	for {
		head := clip(line, s.columns-margin)
		space := strings.LastIndexByte(head, ' ')
		if head == line || space <= indent {
			return append(lines, line)
		}
		lines, line = append(lines, line[:space]), strings.Repeat(" ", indent)+line[space+1:]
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

// Bar returns a bar with size cells between its brackets.
func Bar(size int, done, total uint64) string {
	full := int(float64(size) * float64(min(done, total)) / float64(max(total, 1)))
	return "[" + strings.Repeat("#", full) + strings.Repeat("-", size-full) + "]"
}
