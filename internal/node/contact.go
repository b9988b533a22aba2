package node

import (
	"time"

	"broadside/internal/status"
	"broadside/rawlink"
)

// maxRecent is how many ended contacts are reported.
const maxRecent = 64

// A Neighbour is what the keeper of the radio may know of a peer.
type Neighbour struct {
	Addr        rawlink.Addr
	Age, Silent time.Duration // since it was first and last heard
	// Greeted is set if this device has sent to it alone, and Answered if it has
	// done likewise.
	Greeted, Answered bool
	Busy              bool   // files are moving, or about to
	Bytes             uint64 // of content, both ways
}

// Neighbours returns the peers in range.
func (n *Node) Neighbours(now time.Duration) (all []Neighbour) {
	for _, p := range n.peers {
		all = append(all, Neighbour{p.addr, now - p.metAt, now - p.heardAt, p.hello.sent, p.answered, p.busy(now), p.received + p.sender.Sent()})
	}
	return all
}

type pastContact struct {
	status.Contact
	heardAt time.Duration
}

func (p *peer) contact(now time.Duration) status.Contact {
	return status.Contact{
		Address:         p.String(),
		DurationSeconds: seconds(p.heardAt - p.metAt),
		SilentSeconds:   seconds(now - p.heardAt),
		FrameSize:       p.maxFrame,
		BytesReceived:   p.received,
		BytesSent:       p.sender.Sent(),
		FilesReceived:   p.files,
		SignalDBm:       p.signal,
	}
}

func seconds(d time.Duration) float64 { return float64(d.Milliseconds()) / 1000 }

// noteEnd records a contact that is over, and tells of it.
func (n *Node) noteEnd(now time.Duration, p *peer) {
	n.recent = append(n.recent[max(0, len(n.recent)-maxRecent+1):], pastContact{p.contact(p.heardAt), p.heardAt})
	if n.cfg.Contact != nil {
		n.cfg.Contact(p.contact(now), true)
	}
	n.logContact(now, p.contact(now))
}

// logContact writes at most one line in 10 s, after a first 100. A log is written to
// the card, so a contact that moved nothing stays out.
func (n *Node) logContact(now time.Duration, c status.Contact) {
	const cost, credit = 10 * time.Second, 99 * 10 * time.Second
	switch {
	case c.BytesReceived+c.BytesSent == 0:
	case n.logs.Ready(credit) > now:
		n.counters.Dropped["log_line"]++
	default:
		n.logs.Spend(now, cost)
		n.cfg.Log.Info("contact ended", "peer", c.Address, "duration", time.Duration(c.DurationSeconds*float64(time.Second)).Round(time.Millisecond),
			"received", c.BytesReceived, "sent", c.BytesSent)
	}
}

func (n *Node) noteSignals() {
	if n.cfg.Signal == nil {
		return
	}
	for _, p := range n.peers {
		if dBm := n.cfg.Signal(p.addr); dBm != 0 && (p.signal == 0 || dBm > p.signal) {
			p.signal = dBm
		}
	}
}
