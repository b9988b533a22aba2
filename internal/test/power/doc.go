// Package power cuts the power under the real program, and makes its disk fail.
// It holds only tests, which need root.
//
// With BROADSIDE_SOAK=1 the power is cut after every request that the disk got, and
// otherwise after a sample. BROADSIDE_SEED chooses what becomes of unflushed writes.
package power
