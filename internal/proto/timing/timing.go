// Package timing provides deadlines and rate limits for code that may not read a clock. A
// time is a duration since any fixed moment, and is always passed as an argument.
package timing

import (
	"math"
	"time"
)

// Never is the deadline of something that has nothing to do.
const Never = time.Duration(math.MaxInt64)

// A TokenBucket limits the rate of some action. Its tokens are lengths of time. It stores how
// many are missing from a full bucket, which is called the debt. Each action adds its cost
// to the debt, and the debt shrinks as time passes. The zero value has no debt.
type TokenBucket struct {
	repaid time.Duration // when the debt will be zero
}

// Spend adds a cost to the debt.
func (b *TokenBucket) Spend(now, cost time.Duration) { b.repaid = max(b.repaid, now) + cost }

// Ready returns when the debt will be down to burst, which is the size of the bucket. A
// larger bucket allows more actions in a row.
func (b *TokenBucket) Ready(burst time.Duration) time.Duration { return b.repaid - burst }

// Debt returns the debt that is left at time now.
func (b *TokenBucket) Debt(now time.Duration) time.Duration { return max(b.repaid-now, 0) }

// SetDebt replaces the debt.
func (b *TokenBucket) SetDebt(now, debt time.Duration) { b.repaid = now + debt }

// Cap reduces the debt to limit, if it is higher.
func (b *TokenBucket) Cap(now, limit time.Duration) { b.repaid = min(b.repaid, now+limit) }
