// Package power tests the real program against power cuts and a failing disk. It holds only
// tests, which need root.
//
// With BROADSIDE_SOAK=1 the power is cut after every request that the disk received.
// Otherwise it is cut after a sample of them. BROADSIDE_SEED decides what happens to writes
// that were not flushed.
package power
