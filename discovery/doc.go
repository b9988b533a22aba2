// Package discovery finds the files that two devices have in common but in
// different versions, in a few frames and without listing them.
//
// Each device keeps its files in a [Finder], and has a [Session] with each peer. A
// [Beacon] carries the content hash, which covers everything that a device has. If the
// hashes of two devices differ, they run a round. The device with fewer files sends two
// filters for each group of its files: the file filter holds their ids, and the version
// filter holds the [State] of each. The other answers with a match filter. They then
// exchange a [Record] for each match, which tells each side what to fetch. Nothing here is
// signed: only a certificate proves that an offer is true.
//
// # Frames
//
// The caller owns the frame, which docs/internals/protocol.md defines. It has a header of
// 5 bytes, followed by messages that each have a kind, a 16-bit length and a body. Append
// methods add whole messages after the header, and Handle and ParseBeacon take the body of
// one message. The caller also sends the beacons, and a hello to each peer.
//
// # Time
//
// The package uses no socket, disk, clock or goroutine. The caller passes in the source of
// randomness, and the time as a duration since any fixed moment in the past. A deadline in
// the past means "at once", and the largest Duration means "never". A Finder and all its
// sessions must be used by one goroutine at a time.
//
// The timers, the airtime budget and the size of a crowd are policy, which a later
// release may change.
package discovery
