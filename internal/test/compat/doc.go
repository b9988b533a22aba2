// Package compat has only tests. They check that this build is compatible with what each
// release stored, sent and promised, which is kept under testdata.
// docs/reference/compatibility.md says how to add to it.
package compat
