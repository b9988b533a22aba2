package must

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

// Equal marks the test as failed, and shows the difference, if got is not equal to want.
// Unlike NoError, it lets the test continue. Two errors are equal only if they are the
// same value.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	sameError := cmp.Comparer(func(a, b error) bool { return a == b }) //nolint:errorlint // a wrapped error must not match
	if diff := cmp.Diff(want, got, sameError); diff != "" {
		t.Errorf("%s (-want +got):\n%.2000s", what, diff)
	}
}
