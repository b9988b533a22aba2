// Package bulk moves blobs from a sender to a receiver, block by block, with bit-vector
// acknowledgements. Each block is checked against its blob's hash tree before it is passed
// to the caller.
//
// The [Receiver] drives the transfer. Each Want message holds its complete order: a window
// of blocks from as many blobs as it takes to fill the window, with a bit for each slice
// that has already arrived. The [Sender] sends the slices that are missing in the latest
// order. Each order replaces all earlier ones, so a lost order needs no retransmission. A
// receiver resumes a download, from any sender, simply by ordering what it does not have.
//
// A [Group] coordinates the senders of one device, and broadcasts what several receivers
// have ordered. Those receivers order exactly as they would without it.
//
// # Frames
//
// The caller owns the frame, which docs/internals/protocol.md defines. It has a header of
// 5 bytes, followed by messages that each have a kind, a 16-bit length and a body. Append
// methods add whole messages after the header, and Handle methods take the body of one
// message. A maxFrame argument is the frame size agreed with the peer, from 1,500 to 2,304
// bytes including the header.
//
// An error from Handle says why all or part of that message was dropped. It is not a
// reason to end the contact, because anyone can send a frame with a peer's address.
//
// # Time
//
// The package uses no socket, disk, clock or goroutine. The caller passes the time as a
// duration since any fixed moment in the past. A deadline in the past means "at once", and
// the largest Duration means "never". Nothing here is safe for concurrent use. A Group and
// all its senders must be used by one goroutine at a time.
//
// The size of the window, the timers and the choice of frame sizes are policy, which a
// later release may change.
package bulk
