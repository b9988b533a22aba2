package screen

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestTerminalIsRedrawnWithinItsWidth(t *testing.T) {
	var out strings.Builder
	s := New(&out, 8)
	s.Show([]string{"abcdefgh", "地図地図"})
	s.PrintLine("done")
	if want := "abcde\n地図\r\x1b[A\x1b[Jdone\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestWrap(t *testing.T) {
	got := New(nil, 13).Wrap("A: one two three unbreakable word", 3)
	if want := []string{"A: one", "   two", "   three", "   unbreakable word"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTask(t *testing.T) {
	for columns, want := range map[int]string{
		0:  `"a\nb": 2.0 MB of 10.0 MB, 1.0 MB/s, 8s left` + "\n",
		80: `"a\nb"` + "\n[####----------------] 2.0 MB of 10.0 MB, 1.0 MB/s, 8s left",
	} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			task := Task{Screen: New(&out, columns)}
			task.Progress("too early to show", 0, 10e6)
			time.Sleep(2 * time.Second)
			task.Progress("a\nb", 2e6, 10e6)
			if out.String() != want {
				t.Errorf("got %q, want %q", out.String(), want)
			}
		})
	}
}

func TestMeterDiscardsOldRates(t *testing.T) {
	var m Meter
	now := time.Unix(1, 0)
	for count := uint64(0); count < 100e6; count += 10e6 {
		m.Update(now, count)
		now = now.Add(time.Second)
	}
	if got := m.Estimate(95e6); got != "10.0 MB/s, 10s left" {
		t.Errorf("a steady rate gives %q", got)
	}
	m.Update(now.Add(2*time.Minute), 90e6)
	if m.Estimate(1) != "" {
		t.Errorf("a long stall gives %q", m.Estimate(1))
	}
	m.Update(now.Add(3*time.Minute), 5)
	if m.Estimate(1) != "" {
		t.Errorf("a count that fell gives %q", m.Estimate(1))
	}
}
