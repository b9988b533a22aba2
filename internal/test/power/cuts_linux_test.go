package power

import (
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"testing"
)

var (
	soak    = os.Getenv("BROADSIDE_SOAK") == "1"
	seed, _ = strconv.ParseUint(os.Getenv("BROADSIDE_SEED"), 10, 64) // or else 0
)

// cutEach judges cuts from first up to but not including end: all in a soak, and
// otherwise a sample. It returns how many.
func cutEach(t *testing.T, name string, first, end, sample int, judge func(t *testing.T, n int)) int {
	t.Helper()
	if soak || sample > end-first {
		sample = end - first
	}
	var judged atomic.Int64
	t.Run(name, func(t *testing.T) {
		for i := range sample {
			n := first + (2*i+1)*(end-first)/(2*sample)
			t.Run(fmt.Sprint("cut ", n), func(t *testing.T) {
				t.Parallel()
				judged.Add(1)
				judge(t, n)
			})
		}
	})
	t.Logf("%s: %d cuts among %d requests", name, judged.Load(), end-first)
	return int(judged.Load())
}
