package report

import "testing"

func TestTime(t *testing.T) {
	for seconds, want := range map[float64]string{0.4: "0 s", 59.6: "1 min", 610: "10 min 10 s", 3580: "1 h", 5400: "1 h 30 min", 47.9 * 3600: "2 d", 9 * 86400: "9 d"} {
		if got := Time(seconds); got != want {
			t.Errorf("%g s: got %q, want %q", seconds, got, want)
		}
	}
}
