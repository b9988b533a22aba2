package text

import (
	"math"
	"testing"
)

func TestFormats(t *testing.T) {
	for _, c := range []struct{ got, want string }{
		{Safe("карта 1.gpx"), "карта 1.gpx"},
		{Safe("a\x1b[2Jb"), `"a\x1b[2Jb"`},
		{Safe("a\u202eb"), `"a\u202eb"`},
		{Safe("a\xffb"), `"a\xffb"`},
		{Bytes(999), "999 B"},
		{Bytes(1000), "1.0 kB"},
		{Bytes(999_960), "1.0 MB"},
		{Bytes(math.MaxUint64), "18.4 EB"},
		{Count(1, "file"), "1 file"},
		{Count(0, "file"), "0 files"},
	} {
		if c.got != c.want {
			t.Errorf("got %s, want %s", c.got, c.want)
		}
	}
}
