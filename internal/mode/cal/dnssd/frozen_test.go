package dnssd

import (
	"bytes"
	"testing"

	dns "golang.org/x/net/dns/dnsmessage"

	"broadside/internal/test/rig/hexfile"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one.
const frozen = "testdata/frozen/packets.hex"

func TestFrozenRecords(t *testing.T) {
	asked := hexfile.Packet(t, frozen, "query")
	announced := hexfile.Packet(t, frozen, "announcement")
	legacy := hexfile.Packet(t, frozen, "legacy-answer")
	for i, c := range [][2][]byte{
		{query(), asked}, {depot.announcement(), announced}, {depot.parse(asked, false).answer, announced}, {depot.parse(asked, true).answer, legacy},
	} {
		if !bytes.Equal(c[0], c[1]) {
			t.Errorf("%d is now %x", i, c[0])
		}
	}
	for _, packet := range [][]byte{announced, legacy} {
		if result := (instance{}).parse(packet, false); result.advertisedPort != 7253 {
			t.Errorf("%x is read as %+v", packet, result)
		}
	}
}

// The version is negotiated in the session, so a consumer of a later release must still be found.
func TestLaterAdvertisementIsStillFound(t *testing.T) {
	records := depot.records(recordTTL, topBit)
	later := []dns.Resource{
		{Header: records[2].Header, Body: &dns.TXTResource{TXT: []string{"txtvers=255", "new=key"}}},
		{Header: records[1].Header, Body: &dns.UnknownResource{Type: 0xff00, Data: []byte{1}}},
		records[1],
	}
	if result := (instance{}).parse(pack(dns.Message{Header: dns.Header{Response: true}, Answers: later}), false); result.advertisedPort != 7253 {
		t.Errorf("got %+v", result)
	}
}
