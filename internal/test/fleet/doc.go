// Package fleet has only tests. They run a whole fleet in virtual time: real
// publishers, importers, nodes and stores, to which a seed makes things happen,
// while an oracle watches what each device has on disk and puts on the air.
//
// BROADSIDE_SOAK=1 runs more seeds, each with more cars and more events.
// BROADSIDE_SEEDS=17, or 100-200, chooses the seeds, and -v prints what happens.
package fleet
