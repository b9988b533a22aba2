// Package fleet has only tests. They run a whole fleet in virtual time, with real
// publishers, importers, nodes and stores. A seed chooses the events that happen to them,
// while an oracle checks what each device has on disk and sends on the air.
//
// BROADSIDE_SOAK=1 runs more seeds, each with more cars and more events. BROADSIDE_SEEDS=17,
// or 100-200, chooses the seeds, and -v then prints the events.
package fleet
