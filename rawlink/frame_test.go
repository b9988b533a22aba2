package rawlink

import (
	"math"
	"testing"
)

func TestAgreeIsMutualAndBounded(t *testing.T) {
	for _, c := range []struct{ a, b, want int }{
		{2304, 2304, 2304},
		{2304, 2296, 2296},
		{2304, 1500, 1500},
		{2304, 1499, 1500},
		{2304, math.MinInt, 1500},
		{math.MaxInt, 9000, 2304},
	} {
		if ab, ba := Agree(c.a, c.b), Agree(c.b, c.a); ab != c.want || ba != c.want {
			t.Errorf("%d and %d agree on %d and %d, want %d", c.a, c.b, ab, ba, c.want)
		}
	}
}
