package demo

import (
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"broadside/internal/node"
	"broadside/internal/text"
)

const (
	redrawEvery = 50 * time.Millisecond
	// plainEvery keeps a short run to its story where nothing can be redrawn.
	plainEvery = 5 * time.Second
	barWidth   = 33
)

// A screen shows lines that stay, and below them a few that are redrawn.
type screen struct {
	out     io.Writer
	columns int // 0 if it is not a terminal
	live    int // lines to be redrawn; the cursor is on the last
	drawn   time.Time
}

func (s *screen) say(format string, args ...any) {
	s.clear()
	fmt.Fprintf(s.out, format+"\n", args...)
	s.drawn = time.Now()
}

func (s *screen) clear() { fmt.Fprint(s.out, s.erase()) }

func (s *screen) erase() string {
	if s.live == 0 {
		return ""
	}
	up := strings.Repeat("\x1b[A", s.live-1)
	s.live = 0
	return "\r" + up + "\x1b[J"
}

// draw shows a picture, which is ASCII, unless the last is still fresh.
func (s *screen) draw(picture func() []string) {
	switch age := time.Since(s.drawn); {
	case s.columns == 0 && age >= plainEvery:
		lines := picture()
		s.say("%s", lines[len(lines)-1])
	case s.columns > 0 && age >= redrawEvery:
		lines := picture()
		for i, line := range lines {
			// A line that wrapped would not be erased whole. The margin is for a ^C.
			lines[i] = line[:min(len(line), max(s.columns-3, 0))]
		}
		fmt.Fprint(s.out, s.erase()+strings.Join(lines, "\n"))
		s.live, s.drawn = len(lines), time.Now()
	}
}

func (s *screen) task(what string, done, total uint64) {
	s.draw(func() []string {
		return []string{fmt.Sprintf("   %s %s, %s", bar(done, total), what, text.Bytes(total))}
	})
}

func bar(done, total uint64) string {
	full := int(barWidth * min(done, total) / max(total, 1))
	return "[" + strings.Repeat("#", full) + strings.Repeat("-", barWidth-full) + "]"
}

// picture shows the road around B, and what B has.
func (c *contact) picture(r node.Report) []string {
	const middle = barWidth / 2
	road, link := []byte(strings.Repeat(".", barWidth)), "no signal"
	road[middle] = c.b.name[0]
	if path, place := c.path(), c.place(); path.Rate > 0 {
		cells := math.Copysign(max(1, math.Round(math.Abs(place)*middle/maxRange)), place)
		road[middle+int(cells)] = c.other.name[0]
		link = fmt.Sprintf("%3.0f m, %2.0f Mbit/s, %2.0f%% lost", math.Abs(place), path.Rate, 100*path.Loss)
	}
	got := c.received(r)
	return []string{
		fmt.Sprintf("    %s  %.1f s: %s", road, (c.world.Now() - c.began).Seconds(), link),
		fmt.Sprintf("   %s %s of %s, %d of %s", bar(got, c.cargo.bytes), text.Bytes(got), text.Bytes(c.cargo.bytes),
			r.Counters.FilesInstalled, text.Count(c.cargo.files, "file")),
	}
}
