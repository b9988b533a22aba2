package dnssd

import (
	"net/netip"
	"slices"
	"strings"

	dns "golang.org/x/net/dns/dnsmessage"
)

const (
	serviceName = "_broadside-cal._tcp.local."
	// topBit of a class asks for a unicast answer, or in a record replaces earlier ones.
	topBit = 0x8000
	// The lives of records in seconds, and for a resolver that knows nothing of multicast.
	life, legacyLife = 120, 10
	maxQuestions     = 16
)

// An instance is this device's advertisement.
type instance struct {
	label   string
	address netip.Addr
	port    uint16
}

func (i instance) records(life uint32, flush dns.Class) []dns.Resource {
	name, host := dns.MustNewName(i.label+"."+serviceName), dns.MustNewName(i.label+".local.")
	header := func(name dns.Name, t dns.Type, flush dns.Class) dns.ResourceHeader {
		return dns.ResourceHeader{Name: name, Type: t, Class: dns.ClassINET | flush, TTL: life}
	}
	return []dns.Resource{
		{Header: header(dns.MustNewName(serviceName), dns.TypePTR, 0), Body: &dns.PTRResource{PTR: name}},
		{Header: header(name, dns.TypeSRV, flush), Body: &dns.SRVResource{Port: i.port, Target: host}},
		{Header: header(name, dns.TypeTXT, flush), Body: &dns.TXTResource{TXT: []string{"txtvers=1"}}},
		{Header: header(host, dns.TypeA, flush), Body: &dns.AResource{A: i.address.As4()}},
	}
}

func pack(m dns.Message) []byte {
	b, _ := m.Pack() // nil if a question that is repeated has no valid name
	return b
}

func (i instance) announcement() []byte {
	return pack(dns.Message{Header: dns.Header{Response: true, Authoritative: true}, Answers: i.records(life, topBit)})
}

func query() []byte {
	return pack(dns.Message{Questions: []dns.Question{{Name: dns.MustNewName(serviceName), Type: dns.TypePTR, Class: dns.ClassINET}}})
}

// heard is what a datagram comes to.
type heard struct {
	advertised uint16 // its sender's port, or 0
	answer     []byte
	direct     bool // to the sender alone
}

// read takes legacy to mean a sender on another port than 5353.
func (i instance) read(datagram []byte, legacy bool) heard {
	var p dns.Parser
	header, err := p.Start(datagram)
	switch {
	case err != nil || header.OpCode != 0 || header.RCode != 0:
		return heard{}
	case header.Response:
		return heard{advertised: advertisedIn(&p)}
	case i.port == 0:
		return heard{}
	}
	records := i.records(legacyLife, 0)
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
			return heard{answer: i.announcement(), direct: q.Class&topBit != 0}
		}
		reply := dns.Header{ID: header.ID, Response: true, Authoritative: true}
		return heard{answer: pack(dns.Message{Header: reply, Questions: []dns.Question{q}, Answers: records}), direct: true}
	}
	return heard{}
}

func advertisedIn(p *dns.Parser) uint16 {
	if p.SkipAllQuestions() != nil {
		return 0
	}
	if port := portIn(p, p.AnswerHeader, p.SkipAnswer); port != 0 || p.SkipAllAuthorities() != nil {
		return port
	}
	return portIn(p, p.AdditionalHeader, p.SkipAdditional)
}

func portIn(p *dns.Parser, next func() (dns.ResourceHeader, error), skip func() error) uint16 {
	for h, err := next(); err == nil; h, err = next() {
		if h.Type == dns.TypeSRV && h.TTL > 0 && strings.HasSuffix(strings.ToLower(h.Name.String()), "."+serviceName) {
			srv, _ := p.SRVResource() // port 0 if it is cut short
			return srv.Port
		}
		if skip() != nil {
			break
		}
	}
	return 0
}
