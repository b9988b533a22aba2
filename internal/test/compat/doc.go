// Package compat has only tests. They hold this build to what each release made
// and promised, which is kept under testdata. docs/reference/compatibility.md says how to
// add to that.
package compat
