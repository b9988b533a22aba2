package period

import (
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "90s": 90 * time.Second, "5 min": 5 * time.Minute, "5M": 5 * time.Minute,
		"1\u00a0hour": time.Hour, "12 hrs": 12 * time.Hour, "7 Days": 7 * Day,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "5", "-1s", "1.5h", "1,000s", "1h30m", "5ms", "1 month", "999999999d"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("48 hours")
	f.Add("61s")
	f.Fuzz(func(t *testing.T, text string) {
		d, _ := Parse(text)
		if again, err := Parse(Format(d)); again != d || err != nil {
			t.Errorf("%v came back as %v, %v", d, again, err)
		}
	})
}
