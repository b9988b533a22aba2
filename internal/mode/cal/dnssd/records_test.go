package dnssd

import (
	"net/netip"
	"testing"

	dns "golang.org/x/net/dns/dnsmessage"
)

var depot = instance{"abc", netip.MustParseAddr("192.168.49.7"), 7253}

func ask(name string, t dns.Type, class dns.Class) []byte {
	return pack(dns.Message{Header: dns.Header{ID: 9}, Questions: []dns.Question{{Name: dns.MustNewName(name), Type: t, Class: class}}})
}

func TestQuestions(t *testing.T) {
	for _, c := range []struct {
		datagram                 []byte
		legacy, answered, direct bool
	}{
		{query(), false, true, false},
		{query(), true, true, true},
		{ask("_BROADSIDE-cal._tcp.local.", dns.TypeALL, dns.ClassINET|topBit), false, true, true},
		{ask("abc.local.", dns.TypeA, dns.ClassINET), false, true, false},
		{ask("abc.local.", dns.TypeAAAA, dns.ClassINET), false, false, false},
		{ask("_ipp._tcp.local.", dns.TypePTR, dns.ClassINET), false, false, false},
	} {
		result := depot.parse(c.datagram, c.legacy)
		if (instance{}).parse(result.answer, false).advertisedPort == depot.port != c.answered || result.direct != c.direct {
			t.Errorf("%q: %+v", c.datagram, result)
		}
	}
	if result := (instance{label: "van"}).parse(query(), false); result.answer != nil {
		t.Error("a producer advertises itself")
	}
}

func TestAdvertisements(t *testing.T) {
	records := depot.records(recordTTL, 0)
	for want, m := range map[uint16]dns.Message{7253: {Answers: records[:1], Additionals: records[1:]}, 0: {Answers: depot.records(0, 0)}} {
		m.Response = true
		if depot.parse(pack(m), false).advertisedPort != want {
			t.Errorf("want port %d from %v", want, m)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(query(), true)
	f.Add(depot.announcement(), false)
	f.Fuzz(func(t *testing.T, datagram []byte, legacy bool) {
		if result := depot.parse(datagram, legacy); result.answer != nil && (len(result.answer) > 512 || depot.parse(result.answer, legacy).answer != nil) {
			t.Fatalf("the answer is large, or causes another answer: %x", result.answer)
		}
	})
}
