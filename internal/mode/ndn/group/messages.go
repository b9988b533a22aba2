package group

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

const (
	// maxReply is the size of the largest reply, in bytes. It leaves room in the packet for the
	// probe's name.
	maxReply = 8000
	// maxHops limits how far a prefix spreads.
	maxHops = 8
	// viaMark begins the section that the multi-hop extension adds to a reply.
	viaMark = "via"
)

// Prefix is the prefix of all the protocol's names.
var Prefix = forward.Localhop.Join("wifidirect")

// A hello in an incompatible format must have another version after helloPrefix. Compatible
// additions go in further bytes, flags or components, which this release ignores.
var (
	helloPrefix = Prefix.Join("hello")
	helloV1     = helloPrefix.WithNumber(packet.Version, 1)
)

func probeName(to, from netip.Addr) packet.Name {
	return Prefix.Join(to.String(), from.String(), "probe")
}

// parseProbe returns the address that a probe claims to come from. Some implementations append text
// to the last component, so only its start is checked.
func parseProbe(name packet.Name) (netip.Addr, bool) {
	parts := name.Components()
	if len(parts) < 5 || !strings.HasPrefix(parts[4].Value, "probe") {
		return netip.Addr{}, false
	}
	from, err := netip.ParseAddr(parts[3].Value)
	return from, err == nil
}

// An offer is a prefix in a probe's reply.
type offer struct {
	prefix packet.Name
	via    []uint32 // the ids of the devices on its path, starting with the one that replies; may be nil
}

// marshalReply encodes the reply to a probe. It leaves out the offers that do not fit.
func marshalReply(offers []offer, binaryCount, withPaths bool) []byte {
	var prefixes, paths []string
	size := 16
	for _, o := range offers {
		uri, path := o.prefix.String(), strings.Trim(fmt.Sprintf("%08x", o.via), "[]")
		size += len(uri) + 1
		if withPaths {
			size += len(path) + 1
		}
		if size <= maxReply {
			prefixes, paths = append(prefixes, uri), append(paths, path)
		}
	}
	lines := prefixes
	if withPaths {
		lines = slices.Concat(prefixes, []string{viaMark}, paths)
	}
	if !binaryCount {
		return []byte(strings.Join(append([]string{strconv.Itoa(len(prefixes))}, lines...), "\n"))
	}
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(prefixes))), strings.Join(append(lines, ""), "\n")...)
}

// parseReply parses the reply to a probe. The count of prefixes may be four bytes, a line of text,
// or absent. A line that is not a name is ignored.
func parseReply(content []byte) (offers []offer, ok bool) {
	count := uint64(len(content))
	if len(content) >= 4 && content[0] == 0 {
		count, content = uint64(binary.BigEndian.Uint32(content)), content[4:]
	} else if first, rest, _ := bytes.Cut(content, []byte("\n")); len(first) > 0 && first[0] != '/' {
		var err error
		if count, err = strconv.ParseUint(string(bytes.TrimSpace(first)), 10, 32); err != nil {
			return nil, false
		}
		content = rest
	}
	lines := strings.FieldsFunc(string(content), func(r rune) bool { return r == '\n' || r == '\r' })
	prefixes := lines[:min(count, uint64(len(lines)))]
	paths := lines[len(prefixes):]
	for i, line := range prefixes {
		prefix, err := packet.ParseURI(line)
		o := offer{prefix: prefix}
		if len(paths) > len(prefixes) && paths[0] == viaMark {
			o.via = parsePath(paths[1+i])
		}
		if err == nil && !forward.IsScoped(prefix) {
			offers = append(offers, o)
		}
	}
	return offers, true
}

func parsePath(line string) (via []uint32) {
	for field := range strings.FieldsSeq(line) {
		id, _ := strconv.ParseUint(field, 16, 32) // a malformed id becomes 0, which no device has
		via = append(via, uint32(id))
	}
	return via
}

// A hello is what a device broadcasts about itself to the devices in range.
type hello struct {
	owner      netip.Addr // the owner of its group, which may be the device itself
	degree     uint8      // how many devices it hears, capped at its limit on peers
	members    uint8
	freeSlots  uint8 // how many more peers it can accept
	multiHop   bool
	wantsReply bool // the receivers should answer with their own hellos
}

func (h hello) name() packet.Name {
	var flags byte
	for bit, set := range []bool{h.multiHop, h.wantsReply} {
		if set {
			flags |= 1 << bit
		}
	}
	return helloV1.Join(string(append(h.owner.AsSlice(), h.degree, h.members, h.freeSlots, flags)))
}

func parseHello(name packet.Name) (hello, bool) {
	parts := name.Components()
	if !name.HasPrefix(helloV1) || len(parts) < 5 || len(parts[4].Value) < 8 {
		return hello{}, false
	}
	b := []byte(parts[4].Value)
	return hello{netip.AddrFrom4([4]byte(b)), b[4], b[5], b[6], b[7]&1 != 0, b[7]&2 != 0}, true
}
