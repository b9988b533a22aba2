// Package manual holds the tests that keep README.md and docs/ true.
package manual
