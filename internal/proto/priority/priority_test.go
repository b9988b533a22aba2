package priority

import (
	"cmp"
	"testing"
)

func TestPriorityThenSmallest(t *testing.T) {
	inOrder := []Rank{{255, 1 << 40}, {9, 0}, {9, 1}, {0, 0}, {0, 1 << 40}}
	for i, a := range inOrder {
		for j, b := range inOrder {
			if got := a.Compare(b); got != cmp.Compare(i, j) {
				t.Errorf("%v compared with %v gives %d", a, b, got)
			}
		}
	}
}
