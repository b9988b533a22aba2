package bench

import (
	"context"
	"fmt"
	"time"

	"broadside/internal/base/wake"
	"broadside/internal/test/rig/bench/report"
)

func sleep(ctx context.Context, d time.Duration) error {
	wake.Sleep(ctx, d)
	return ctx.Err()
}

// await polls done, and returns the seconds from start until it was true. After limit it
// returns report.Never.
func await(ctx context.Context, start time.Time, limit time.Duration, done func() bool) (float64, error) {
	for !done() {
		if time.Since(start) > limit {
			return report.Never, nil
		}
		if err := sleep(ctx, 2*time.Millisecond); err != nil {
			return 0, err
		}
	}
	return time.Since(start).Seconds(), nil
}

// expect is like await, but reaching the limit is an error.
func expect(ctx context.Context, start time.Time, limit time.Duration, what string, done func() bool) (float64, error) {
	seconds, err := await(ctx, start, limit, done)
	if seconds == report.Never {
		err = fmt.Errorf("%s did not arrive within %v", what, limit)
	}
	return seconds, err
}
