// Package must ends a test when a step that it depends on has failed. Only tests
// may import it.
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
