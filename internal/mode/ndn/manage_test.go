package ndn

import (
	"bytes"
	"net/netip"
	"testing"
	"testing/synctest"

	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

func command(verb, prefix string, more ...byte) packet.Name {
	name, _ := packet.ParseURI(prefix)
	return managementPrefixes[1].Join("rib", verb, string(packet.Append(nil, typeParameters, append(packet.Append(nil, packet.TypeName, name), more...))))
}

func TestWhoMayRegisterWhat(t *testing.T) {
	m := &manager{forwarder: forward.New(new(mode.Counters))}
	local, neighbour := m.forwarder.Add(new(forward.Face)), m.forwarder.Add(&forward.Face{Address: netip.MustParseAddr("192.168.49.9")})
	for _, c := range []struct {
		name         packet.Name
		from         *forward.Face
		code, routes int
	}{
		{command("register", "/a"), neighbour, 403, 0},
		{command("register", "/localhop/wifidirect/192.168.49.9"), local, 403, 0},
		{command("register", "/a", packet.AppendNumber(nil, typeFaceID, neighbour.ID())...), local, 400, 0},
		{command("register", "/a"), local, 200, 1},
		{command("register", "/a"), local, 200, 1},
		{command("unregister", "/a"), neighbour, 403, 1},
		{command("announce", "/a"), local, 501, 1},
		{command("unregister", "/a"), local, 200, 0},
	} {
		_, response, _, _ := packet.Cut(m.answer(c.name, c.from).Content)
		_, value, _, _ := packet.Cut(response)
		if code, _ := packet.Number(value); int(code) != c.code || len(m.forwarder.Routes()) != c.routes {
			t.Errorf("%s: %d, and %v", c.name, code, m.forwarder.Routes())
		}
	}
}

func TestRegistrationEchoesItsExpiration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := &manager{forwarder: forward.New(new(mode.Counters))}
		period := packet.AppendNumber(nil, typeExpiration, 400)
		got := m.answer(command("register", "/a", period...), m.forwarder.Add(new(forward.Face))).Content
		if !bytes.HasSuffix(got, period) {
			t.Errorf("%x", got)
		}
	})
}

func FuzzCommand(f *testing.F) {
	f.Add([]byte(command("register", "/a", typeExpiration, 1, 9)[len(managementPrefixes[1]):]))
	f.Add([]byte(packet.Name("").Join("rib", "list").WithNumber(packet.Version, 1).WithNumber(packet.Segment, 1)))
	f.Fuzz(func(t *testing.T, b []byte) {
		name, _ := packet.ParseName(b)
		m := &manager{forwarder: forward.New(new(mode.Counters))}
		m.answer(managementPrefixes[1]+name, &forward.Face{Address: netip.MustParseAddr("192.168.49.9")})
		if len(m.forwarder.Routes()) > 0 {
			t.Fatal("a neighbour has registered")
		}
		m.answer(managementPrefixes[1]+name, new(forward.Face))
	})
}
