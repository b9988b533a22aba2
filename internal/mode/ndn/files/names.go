// Package files serves the store's files as NDN Data, and fetches files from other devices. It
// never writes to the store. docs/modes/ndn.md gives the names.
package files

import (
	"strings"

	"broadside/certs"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

// segmentSize is small enough for a segment with a name of up to 200 bytes to fit in one frame. A
// lost frame then costs only one segment.
const segmentSize = 1200

// The keywords that may follow a file's name.
const (
	metadata    = "metadata"
	certificate = "certificate"
)

// Root is the prefix of all files.
var Root = packet.Name("").Join("broadside")

// An Interest for recordsRoot followed by a provider's name gets this device's record of that
// provider.
var recordsRoot = forward.Localhost.Join("broadside", "provider")

// A File identifies a provider's file, without a version.
type File struct{ Provider, Name string }

func (f File) String() string { return f.Provider + "/" + f.Name }

func (f File) ndnName() packet.Name { return Root.Join(f.Provider).Join(strings.Split(f.Name, "/")...) }

// ParseName returns the file that a name starts with, and the components after it.
func ParseName(name packet.Name) (_ File, rest []packet.Component, ok bool) {
	var parts []string
	for rest = name.Components(); len(rest) > 0 && rest[0].Type == packet.Generic && !strings.Contains(rest[0].Value, "/"); rest = rest[1:] {
		parts = append(parts, rest[0].Value)
	}
	if len(parts) < 3 || !name.HasPrefix(Root) {
		return File{}, nil, false
	}
	f := File{parts[1], strings.Join(parts[2:], "/")}
	return f, rest, certs.CheckProviderName(f.Provider) == nil && certs.CheckName(f.Name) == nil
}

// versionOf returns the NDN version of a file. Under a provider's first key, this equals the file's
// own version. Each later key adds 2^32.
func versionOf(c *certs.Certificate) uint64 { return uint64(c.KeySerial-1)<<32 | uint64(c.Version) }

func segmentsOf(c *certs.Certificate) uint64 { return max(1, (c.Size+segmentSize-1)/segmentSize) }
