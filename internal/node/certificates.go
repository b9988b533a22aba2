package node

import (
	"bytes"
	"encoding/binary"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/proto/retry"
	"broadside/internal/proto/wire"
)

// A certificateQueue is the traffic in certificates with one peer.
type certificateQueue struct {
	requests  retry.Table[offer]
	asked     []offer // from the request until the answer has been checked
	arrived   []arrival
	unchecked []arrival // each needs a signature check
	checking  bool

	lookups   []lookup
	lookingUp []lookup // with the worker
}

// An arrival is a certificate that a peer has sent, and what has come of it.
type arrival struct {
	offer
	raw      []byte
	cert     *certs.Signed
	stock    stock // of the form that was begun
	incoming *filestore.Incoming
	err      error
}

func (p *peer) appendCertificateRequests(now time.Duration, frame []byte) []byte {
	requests := &p.certificates.requests
	for r := requests.Due(now); r != nil && wire.Fits(frame, wire.CertificateRequestSize); r = requests.Due(now) {
		var start int
		frame, start = wire.Begin(frame, wire.CertificateRequest)
		frame = binary.BigEndian.AppendUint16(frame, requests.Send(now, r))
		frame = wire.End(append(append(frame, r.Value.File[:]...), r.Value.Stamp.Tie[:]...), start)
	}
	return frame
}

func (p *peer) handleCertificate(now time.Duration, body []byte) error {
	q := &p.certificates
	if len(body) < 2 {
		return wire.ErrMalformed
	}
	o, ok := q.requests.Answer(now, binary.BigEndian.Uint16(body))
	if !ok {
		return wire.ErrUnasked
	}
	q.arrived = append(q.arrived, arrival{offer: o, raw: bytes.Clone(body[2:])})
	p.node.callClerk(now)
	return nil
}
