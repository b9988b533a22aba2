// Package discovery finds the files that two devices have in common but in
// different versions, in a few frames and without listing them.
//
// Each device keeps its files in a [Finder], and has a [Session] with each peer. A
// [Beacon] carries a hash of all that a device has. If two differ, the device
// with fewer files sends a file filter and a version filter for each group of
// its files; the other answers with a match filter; and a [Record] of each match
// then tells either side what to fetch. Nothing here is signed: only a certificate
// shows that an offer is true.
//
// # Frames
//
// The caller owns the frame, which docs/internals/protocol.md defines: a header of 5 bytes, and
// then messages that each have a kind, a 16-bit length and a body. Append methods add
// whole messages after the header, and Handle and ParseBeacon take one body. The caller
// also sends the beacons, and greets its peers.
//
// # Time
//
// The package has no socket, disk, clock or goroutine. Randomness and time come in as
// arguments, time as a duration since any fixed moment in the past. A deadline that has
// passed means at once, and the largest Duration means never. A Finder and its sessions
// must be used by one goroutine at a time.
//
// The timers, the airtime budget and the size of a crowd are policy, which a later
// release may change.
package discovery
