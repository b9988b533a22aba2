package rawlink

import "sync/atomic"

// A reason says why a frame was discarded.
type reason int

const (
	rxOverflow reason = iota
	rxOversize
	rxBadSource
	txTimeout
	txQueueFull
	txLinkDown
	txOversize
	reasonCount
)

var reasonNames = [reasonCount]string{
	rxOverflow:  "rx_overflow",
	rxOversize:  "rx_oversize",
	rxBadSource: "rx_bad_source",
	txTimeout:   "tx_timeout",
	txQueueFull: "tx_queue_full",
	txLinkDown:  "tx_link_down",
	txOversize:  "tx_oversize",
}

type counters [reasonCount]atomic.Uint64

func (c *counters) add(r reason, frames int) { c[r].Add(uint64(frames)) }

// Drops returns how many frames were discarded since Open, by reason. Each of
// these is always present, and a later release may add more:
//
//	rx_overflow    the kernel's receive buffer was full
//	rx_oversize    longer than MaxFrame
//	rx_bad_source  from our own address or a group address
//	tx_timeout     the kernel's send buffer stayed full for too long
//	tx_queue_full  the interface's queue refused it
//	tx_link_down   the interface was down
//	tx_oversize    longer than the MTU
func (l *Link) Drops() map[string]uint64 {
	l.drops[rxOverflow].Add(l.sock.overflows())
	drops := make(map[string]uint64, reasonCount)
	for r, name := range reasonNames {
		drops[name] = l.drops[r].Load()
	}
	return drops
}
