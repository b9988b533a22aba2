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
	seed, _ = strconv.ParseUint(os.Getenv("BROADSIDE_SEED"), 10, 64) // 0 if the variable is not set
)

// cutEach calls check for power cuts after n requests, with n from first up to but not
// including end. A soak run checks every n, and other runs check an evenly spaced sample. It
// returns the number of cuts that were checked.
func cutEach(t *testing.T, name string, first, end, sample int, check func(t *testing.T, n int)) int {
	t.Helper()
	if soak || sample > end-first {
		sample = end - first
	}
	var checked atomic.Int64
	t.Run(name, func(t *testing.T) {
		for i := range sample {
			n := first + (2*i+1)*(end-first)/(2*sample)
			t.Run(fmt.Sprint("cut ", n), func(t *testing.T) {
				t.Parallel()
				checked.Add(1)
				check(t, n)
			})
		}
	})
	t.Logf("%s: %d cuts among %d requests", name, checked.Load(), end-first)
	return int(checked.Load())
}
