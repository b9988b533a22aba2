// Package must has the checks that many tests use. NoError, Do and Get are for steps that the
// rest of a test depends on, so they end the test. Equal and ErrorContains mark the test as
// failed and let it go on. Only tests may import this package.
package must

import "testing"

// NoError ends the test if err is not nil.
func NoError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Do panics if err is not nil. It is for code that has no testing.TB at hand.
func Do(err error) {
	if err != nil {
		panic(err)
	}
}

// Get returns value, and panics if err is not nil.
func Get[T any](value T, err error) T {
	Do(err)
	return value
}
