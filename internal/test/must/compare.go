package must

import (
	"strings"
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

// ErrorContains marks the test as failed unless err is an error whose message contains each of
// the parts. Like Equal, it lets the test continue.
func ErrorContains(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("got no error, want one with %q", parts)
		return
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}
