package fleet

import (
	"encoding/binary"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/node/sim"
	"broadside/internal/proto/wire"
	"broadside/rawlink"
)

// keyNewsDelay is how long a node may take to notice that an import has replaced or revoked a key.
const keyNewsDelay = 100 * time.Millisecond

// These are the sizes, in bytes, of some fields in docs/internals/protocol.md.
const ticketSize, sequenceSize, termSize = 2, 2, 4 + 4 + 1

// A frameChecker checks each frame that a car sends, and fails the test if the car should not have sent it.
type frameChecker struct {
	sim.Station
	*car
	idle int
}

func (c *frameChecker) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	frame, to := c.Station.Next(now, buf)
	c.idle++
	if frame != nil || c.Deadline(now) > now {
		c.idle = 0
	}
	if c.idle > 20 {
		c.f.fail("%s keeps saying that a frame is due and makes none, which would spin the daemon", c.car)
	}
	if len(frame) > c.MaxFrame {
		c.f.fail("%s made a frame of %d bytes; its radio takes %d", c.car, len(frame), c.MaxFrame)
	}
	if frame != nil {
		messages, err := wire.Parse(frame)
		c.f.check(err)
		for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
			c.inspect(kind, body)
			if c.f.settled {
				c.expectIdle(to, kind, body)
			}
		}
	}
	return frame, to
}

func (c *frameChecker) inspect(kind byte, body []byte) {
	switch kind {
	case wire.Certificate:
		if len(body) > ticketSize {
			holdings, n := binary.Uvarint(body[ticketSize:])
			cert, err := certs.ParseSigned(body[ticketSize+n+int(holdings):])
			c.f.check(err)
			if !c.mayPass(&cert.Certificate) {
				c.f.fail("%s shares the certificate of %s, and knows that key to be replaced or revoked", c.car, describe(&cert.Certificate))
			}
		}
	case wire.Data, wire.LastData:
		c.inspectBlob(body[sequenceSize:])
	case wire.BroadcastData:
		c.inspectBlob(body)
	case wire.Coded:
		for i := range int(body[0]) {
			c.inspectBlob(body[1+i*termSize:])
		}
	}
}

func (c *frameChecker) inspectBlob(tag []byte) {
	switch signers := c.f.signedLog.byTag[[4]byte(tag)]; {
	case len(signers) == 0:
		c.f.fail("%s sends content that nobody signed", c.car)
	case !slices.ContainsFunc(signers, c.mayPass):
		c.f.fail("%s shares content of %s, and knows that key to be replaced or revoked", c.car, describe(signers[len(signers)-1]))
	}
}

func (c *frameChecker) mayPass(cert *certs.Certificate) bool {
	known := c.keys[cert.Provider]
	return cert.KeySerial >= known.leastSerial || c.f.Now() < known.since+keyNewsDelay
}

func (c *frameChecker) expectIdle(to rawlink.Addr, kind byte, body []byte) {
	switch kind {
	case wire.Beacon, wire.Challenge, wire.Filters, wire.Match, wire.Records, wire.Reply:
	case wire.CertificateRequest:
		id := certs.FileID(body[ticketSize:])
		c.f.fail("%s still asks %s for the certificate of %s%s", c.car, to, c.f.signedLog.names[id], c.explain(id))
	default:
		c.f.fail("%s sends %s a message of kind %#x when there is nothing left to fetch", c.car, to, kind)
	}
}
