package ndn

import (
	"context"
	"slices"
	"time"

	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/group"
	"broadside/internal/mode/ndn/packet"
)

// The TLV types of NFD's management protocol.
const (
	typeResponse   = 101
	typeCode       = 102
	typeText       = 103
	typeParameters = 104
	typeFaceID     = 105
	typeCost       = 106
	typeFlags      = 108
	typeExpiration = 109
	typeOrigin     = 111
	typeRibEntry   = 128
	typeRoute      = 129

	childInherit    = 1
	listSegmentSize = 4000
	listFreshness   = time.Second
)

var managementPrefixes = []packet.Name{forward.Localhost.Join("nfd"), forward.Localhop.Join("nfd")}

// A manager implements the NFD management commands that client libraries need: rib/register,
// rib/unregister and rib/list.
type manager struct {
	forwarder *forward.Forwarder
	list      []byte
	listedAt  time.Time
}

func (m *manager) run(ctx context.Context) error {
	face, inbox := m.forwarder.AddApplication("management")
	defer m.forwarder.Remove(face)
	for _, prefix := range managementPrefixes {
		m.forwarder.AddRoute(forward.Route{Prefix: prefix, Face: face})
	}
	for {
		select {
		case <-ctx.Done():
			return nil
		case d := <-inbox:
			answer := packet.Packet{Data: m.answer(d.Interest.Name, d.From)}
			if answer.Data == nil || !d.Interest.Matches(answer.Data) || len(answer.Data.Marshal()) > packet.MaxSize {
				answer = packet.Packet{Interest: d.Interest, Nack: packet.NoRoute}
			}
			m.forwarder.Receive(face, answer)
		}
	}
}

func (m *manager) answer(name packet.Name, from *forward.Face) *packet.Data {
	respond := func(code uint64, text string, body []byte) *packet.Data {
		response := append(packet.Append(packet.AppendNumber(nil, typeCode, code), typeText, text), body...)
		return packet.Data{Name: name, Content: packet.Append(nil, typeResponse, response)}.Seal()
	}
	parts := append(name.Components(), make([]packet.Component, 3)...)
	verb := parts[2].Value + "/" + parts[3].Value
	if verb == "rib/list" {
		return m.listSegment(packet.Name("").Join(parts[0].Value, "nfd", "rib", "list"), parts[4:])
	}
	r, ok := parseRoute([]byte(parts[4].Value), from)
	switch {
	case verb != "rib/register" && verb != "rib/unregister":
		return respond(501, "not supported", nil)
	case from.Address.IsValid():
		return respond(403, "only local applications may register", nil)
	case !ok:
		return respond(400, "malformed parameters, or another face than the caller's", nil)
	case slices.ContainsFunc(append(managementPrefixes, group.Prefix), r.Prefix.HasPrefix):
		return respond(403, "that prefix is the forwarder's", nil)
	case verb == "rib/unregister":
		m.forwarder.DeleteRoute(r)
		body := packet.AppendNumber(packet.AppendNumber(packet.Append(nil, packet.TypeName, r.Prefix), typeFaceID, from.ID()), typeOrigin, r.Origin)
		return respond(200, "OK", packet.Append(nil, typeParameters, body))
	}
	added := m.forwarder.AddRoute(r)
	if !added {
		return respond(414, "the prefix is too long, or there are too many", nil)
	}
	return respond(200, "OK", packet.Append(nil, typeParameters, appendRoute(packet.Append(nil, packet.TypeName, r.Prefix), r)))
}

// parseRoute parses NFD's ControlParameters.
func parseRoute(b []byte, from *forward.Face) (forward.Route, bool) {
	r := forward.Route{Face: from, Flags: childInherit}
	hasName := false
	typ, rest, _, ok := packet.Cut(b)
	for ok = ok && typ == typeParameters; ok && len(rest) > 0; {
		var value []byte
		typ, value, rest, ok = packet.Cut(rest)
		switch n, isNumber := packet.Number(value); typ {
		case packet.TypeName:
			r.Prefix, hasName = packet.ParseName(value)
		case typeFaceID:
			ok = isNumber && (n == 0 || n == from.ID())
		case typeOrigin:
			r.Origin, ok = n, isNumber
		case typeCost:
			r.Cost, ok = n, isNumber
		case typeFlags:
			r.Flags, ok = n, isNumber
		case typeExpiration:
			r.Expires, ok = time.Now().Add(time.Duration(min(n, 1<<40))*time.Millisecond), isNumber
		}
	}
	return r, ok && hasName
}

func appendRoute(b []byte, r forward.Route) []byte {
	b = packet.AppendNumber(packet.AppendNumber(b, typeFaceID, r.Face.ID()), typeOrigin, r.Origin)
	b = packet.AppendNumber(packet.AppendNumber(b, typeCost, r.Cost), typeFlags, r.Flags)
	if !r.Expires.IsZero() {
		b = packet.AppendNumber(b, typeExpiration, uint64(max(time.Until(r.Expires).Round(time.Millisecond).Milliseconds(), 0)))
	}
	return b
}

// listSegmentSize returns one segment of the route list. If the Interest names no version, the list is
// rebuilt first, but at most once a second.
func (m *manager) listSegment(prefix packet.Name, rest []packet.Component) *packet.Data {
	if rest[0].Type == 0 && time.Since(m.listedAt) > listFreshness {
		m.list = nil
		m.listedAt = time.Now()
		// Routes under /localhost are left out, because a neighbour may read the list.
		routes := slices.DeleteFunc(m.forwarder.Routes(), func(r forward.Route) bool { return r.Prefix.HasPrefix(forward.Localhost) })
		for len(routes) > 0 {
			entry := packet.Append(nil, packet.TypeName, routes[0].Prefix)
			for prefix := routes[0].Prefix; len(routes) > 0 && routes[0].Prefix == prefix; routes = routes[1:] {
				entry = packet.Append(entry, typeRoute, appendRoute(nil, routes[0]))
			}
			m.list = packet.Append(m.list, typeRibEntry, entry)
		}
	}
	n, _ := rest[1].Number(packet.Segment) // an Interest without a segment number gets segment 0
	last := uint64(max(len(m.list)-1, 0) / listSegmentSize)
	if n > last {
		return nil
	}
	return packet.Data{
		Name:  prefix.WithNumber(packet.Version, uint64(m.listedAt.UnixMilli())).WithNumber(packet.Segment, n),
		Final: packet.Name("").WithNumber(packet.Segment, last), Freshness: listFreshness,
		Content: m.list[n*listSegmentSize : min((n+1)*listSegmentSize, uint64(len(m.list)))],
	}.Seal()
}
