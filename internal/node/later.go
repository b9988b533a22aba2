package node

import (
	"time"

	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// laterLife is how long a warning outlasts the last sign of a later release. A car is
// gone in seconds, and the owner looks afterwards. Each warning is logged only when it
// is raised, so this also bounds what made-up frames can write to the log.
const laterLife = time.Hour

// A laterClock has the time at which each warning about a later release ends.
type laterClock map[string]time.Duration

// skipUnknown counts what a later release has added to a frame, and reports whether
// anything is left that this one knows.
func (n *Node) skipUnknown(now time.Duration, from rawlink.Addr, messages wire.Messages) (known bool) {
	for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
		if !wire.Known(kind) {
			n.heardNewer(now, from, "unknown_message")
			continue
		}
		known = true
		if wire.Lengthened(kind, body) {
			n.heardNewer(now, from, "unknown_field")
		}
	}
	return known
}

// heardNewer notes an addition to this version of the protocol.
func (n *Node) heardNewer(now time.Duration, from rawlink.Addr, reason string) {
	n.counters.Dropped[reason]++
	if n.later.renew(now, warnNewer) {
		n.warn(warnNewer, "", "a neighbour, "+n.nameOf(from)+", seems to run a later release; what this one does not know is skipped",
			"Sync goes on. Upgrade this device to use what is new.")
	}
}

// heardVersion notes a frame, certificate or provider record that cannot be read at all.
func (n *Node) heardVersion(now time.Duration, from rawlink.Addr, what string) {
	n.counters.Dropped["unknown_version"]++
	if n.later.renew(now, warnVersion) {
		n.warn(warnVersion, "", "a neighbour, "+n.nameOf(from)+", sends "+what+" that this release cannot read, and ignores",
			"Upgrade this device if others in the fleet run a later release. Sync with those of its own release goes on.")
	}
}

// renew reports whether the warning has to be raised.
func (c laterClock) renew(now time.Duration, code string) bool {
	_, raised := c[code]
	c[code] = now + laterLife
	return !raised
}

func (n *Node) expireLater(now time.Duration) {
	for code, until := range n.later {
		if now >= until {
			delete(n.later, code)
			delete(n.health, concern{code: code})
		}
	}
}
