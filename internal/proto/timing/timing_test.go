package timing

import (
	"testing"
	"time"
)

const ms = time.Millisecond

func TestBudgetSavesUpNoMoreThanItsCredit(t *testing.T) {
	var b TokenBucket
	spent := 0
	for now := time.Hour; b.Ready(100*ms) <= now; spent++ {
		b.Spend(now, 10*ms)
	}
	if spent != 11 {
		t.Errorf("%d spends at once, want 11", spent)
	}
}

func TestDebtShrinksAsTimePasses(t *testing.T) {
	var b TokenBucket
	b.Spend(time.Second, 3*time.Second)
	if early, late := b.Debt(2*time.Second), b.Debt(time.Minute); early != 2*time.Second || late != 0 {
		t.Errorf("the debt is %s after a second, and %s after a minute", early, late)
	}
	b.SetDebt(2*time.Second, time.Second)
	if got := b.Ready(0); got != 3*time.Second {
		t.Errorf("a debt of a second is repaid at %s", got)
	}
}
