// Package bulk moves blobs from a sender to a receiver, block by block, with
// bit-vector acknowledgements. Each block is checked against its blob's hash tree
// before the receiver's owner sees it.
//
// The [Receiver] leads. Each Want message is its whole order: a window of blocks
// across as many blobs as it takes to fill it, with a bit for each slice that
// has arrived. The [Sender] goes through the slices that the latest order lacks.
// Any order replaces all before it, so none has to arrive; and a receiver
// resumes, with any sender, just by ordering what it does not have.
//
// A [Group] joins a device's senders, and broadcasts what several receivers have
// ordered. They order just as they would alone.
//
// # Frames
//
// The caller owns the frame, which docs/internals/protocol.md defines: a header of 5 bytes, and
// then messages that each have a kind, a 16-bit length and a body. Append methods add
// whole messages after the header, and Handle methods take one body. A maxFrame is the
// size agreed with the peer, from 1,500 to 2,304 bytes with the header.
//
// An error from Handle says why all or part of that message was dropped. It is no
// reason to end the contact, for anyone can send in a peer's name.
//
// # Time
//
// The package has no socket, disk, clock or goroutine. Time comes in as an argument,
// as a duration since any fixed moment in the past. A deadline that has passed means
// at once, and the largest Duration means never. Nothing here is safe for concurrent
// use, and a Group and its senders count as one thing.
//
// The size of the window, the timers and the choice of frame sizes are policy, which a
// later release may change.
package bulk
