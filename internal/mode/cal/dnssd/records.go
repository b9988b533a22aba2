package dnssd

import (
	"net/netip"
	"slices"
	"strings"

	dns "golang.org/x/net/dns/dnsmessage"
)

const (
	serviceName = "_broadside-cal._tcp.local."
	// topBit is the top bit of a DNS class. In a question it asks for a unicast answer. In a record
	// it says that the record replaces cached ones.
	topBit = 0x8000
	// The TTLs of records, in seconds. legacyTTL is for resolvers that do not implement multicast
	// DNS.
	recordTTL, legacyTTL = 120, 10
	maxQuestions         = 16
)

// An instance is this device's advertisement.
type instance struct {
	label   string
	address netip.Addr
	port    uint16
}

func (i instance) records(ttl uint32, flush dns.Class) []dns.Resource {
	name, host := dns.MustNewName(i.label+"."+serviceName), dns.MustNewName(i.label+".local.")
	header := func(name dns.Name, t dns.Type, flush dns.Class) dns.ResourceHeader {
		return dns.ResourceHeader{Name: name, Type: t, Class: dns.ClassINET | flush, TTL: ttl}
	}
	return []dns.Resource{
		{Header: header(dns.MustNewName(serviceName), dns.TypePTR, 0), Body: &dns.PTRResource{PTR: name}},
		{Header: header(name, dns.TypeSRV, flush), Body: &dns.SRVResource{Port: i.port, Target: host}},
		{Header: header(name, dns.TypeTXT, flush), Body: &dns.TXTResource{TXT: []string{"txtvers=1"}}},
		{Header: header(host, dns.TypeA, flush), Body: &dns.AResource{A: i.address.As4()}},
	}
}

func pack(m dns.Message) []byte {
	b, _ := m.Pack() // this fails only if a question copied from a query has an invalid name
	return b
}

func (i instance) announcement() []byte {
	return pack(dns.Message{Header: dns.Header{Response: true, Authoritative: true}, Answers: i.records(recordTTL, topBit)})
}

func query() []byte {
	return pack(dns.Message{Questions: []dns.Question{{Name: dns.MustNewName(serviceName), Type: dns.TypePTR, Class: dns.ClassINET}}})
}

// A parseResult is what a received datagram advertises, or how to answer it.
type parseResult struct {
	advertisedPort uint16 // the port that the sender advertises, or 0
	answer         []byte
	direct         bool // the answer goes by unicast to the sender
}

// parse interprets a datagram. legacy means that it came from a port other than 5353.
func (i instance) parse(datagram []byte, legacy bool) parseResult {
	var p dns.Parser
	header, err := p.Start(datagram)
	switch {
	case err != nil || header.OpCode != 0 || header.RCode != 0:
		return parseResult{}
	case header.Response:
		return parseResult{advertisedPort: findAdvertisedPort(&p)}
	case i.port == 0:
		return parseResult{}
	}
	records := i.records(legacyTTL, 0)
	for range maxQuestions {
		q, err := p.Question()
		if err != nil {
			break
		}
		if !slices.ContainsFunc(records, func(r dns.Resource) bool {
			return strings.EqualFold(r.Header.Name.String(), q.Name.String()) && (q.Type == r.Header.Type || q.Type == dns.TypeALL)
		}) {
			continue
		}
		if !legacy {
			return parseResult{answer: i.announcement(), direct: q.Class&topBit != 0}
		}
		reply := dns.Header{ID: header.ID, Response: true, Authoritative: true}
		return parseResult{answer: pack(dns.Message{Header: reply, Questions: []dns.Question{q}, Answers: records}), direct: true}
	}
	return parseResult{}
}

func findAdvertisedPort(p *dns.Parser) uint16 {
	if err := p.SkipAllQuestions(); err != nil {
		return 0
	}
	port := findPortInSection(p, p.AnswerHeader, p.SkipAnswer)
	if port != 0 {
		return port
	}
	if err := p.SkipAllAuthorities(); err != nil {
		return 0
	}
	return findPortInSection(p, p.AdditionalHeader, p.SkipAdditional)
}

func findPortInSection(p *dns.Parser, next func() (dns.ResourceHeader, error), skip func() error) uint16 {
	for header, err := next(); err == nil; header, err = next() {
		if header.Type == dns.TypeSRV && header.TTL > 0 && strings.HasSuffix(strings.ToLower(header.Name.String()), "."+serviceName) {
			srv, _ := p.SRVResource() // a truncated record gives port 0
			return srv.Port
		}
		if err := skip(); err != nil {
			break
		}
	}
	return 0
}
