package packet

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"time"
)

const (
	typeInterest    = 5
	typeCanBePrefix = 33
	typeMustBeFresh = 18
	typeHint        = 30
	typeNonce       = 10
	typeLifetime    = 12
	typeHopLimit    = 34
	typeParameters  = 36

	defaultLifetime = 4 * time.Second
	// maxMilliseconds keeps a number of milliseconds from overflowing a time.Duration.
	maxMilliseconds = 1 << 40
)

// An Interest asks for Data.
type Interest struct {
	Name                     Name
	CanBePrefix, MustBeFresh bool
	Nonce                    uint32
	Lifetime                 time.Duration
	HopLimit                 []byte // has exactly one byte, or is nil for no limit

	// These fields are forwarded unchanged.
	hint       []byte
	parameters []byte // the parameters element and everything after it, such as a signature
}

// NewInterest returns an Interest with a random nonce.
func NewInterest(name Name, lifetime time.Duration) *Interest {
	return &Interest{Name: name, Nonce: rand.Uint32(), Lifetime: lifetime}
}

// Marshal returns the encoded Interest.
func (i *Interest) Marshal() []byte {
	b := Append(nil, TypeName, i.Name)
	if i.CanBePrefix {
		b = Append(b, typeCanBePrefix, "")
	}
	if i.MustBeFresh {
		b = Append(b, typeMustBeFresh, "")
	}
	if i.hint != nil {
		b = Append(b, typeHint, i.hint)
	}
	b = Append(b, typeNonce, binary.BigEndian.AppendUint32(nil, i.Nonce))
	if i.Lifetime != defaultLifetime {
		b = AppendNumber(b, typeLifetime, uint64(i.Lifetime.Milliseconds()))
	}
	if i.HopLimit != nil {
		b = Append(b, typeHopLimit, i.HopLimit)
	}
	return Append(nil, typeInterest, append(b, i.parameters...))
}

// Size returns the approximate size of the encoded Interest, in bytes.
func (i *Interest) Size() int { return len(i.Name) + len(i.hint) + len(i.parameters) + 24 }

// parseInterest adds a random nonce to an Interest that has none, as a forwarder must. It refuses
// the Interest if the nonce would make it larger than MaxSize.
func parseInterest(b []byte) (*Interest, bool) {
	f, ok := fields(b, TypeName, typeCanBePrefix, typeMustBeFresh, typeHint, typeNonce, typeLifetime, typeHopLimit, typeParameters)
	if !ok || !startsWithName(b) || len(f[0]) == 0 || len(f[1])+len(f[2]) > 0 || f[4] != nil && len(f[4]) != 4 || f[6] != nil && len(f[6]) != 1 {
		return nil, false
	}
	i := NewInterest("", defaultLifetime)
	i.CanBePrefix = f[1] != nil
	i.MustBeFresh = f[2] != nil
	i.hint = bytes.Clone(f[3])
	i.HopLimit = bytes.Clone(f[6])
	if f[4] != nil {
		i.Nonce = binary.BigEndian.Uint32(f[4])
	}
	if f[5] != nil {
		i.Lifetime, ok = milliseconds(f[5])
	}
	for rest := b; f[7] != nil && i.parameters == nil; {
		typ, _, after, _ := Cut(rest) // fields has already checked the elements
		if typ == typeParameters {
			i.parameters = bytes.Clone(rest)
		}
		rest = after
	}
	name, nameOK := ParseName(f[0])
	i.Name = name
	return i, ok && nameOK && i.digestMatches() && (f[4] != nil || len(i.Marshal()) <= MaxSize)
}

func (i *Interest) digestMatches() bool {
	var digests []string
	for _, c := range i.Name.Components() {
		if c.Type == ParametersDigest {
			digests = append(digests, c.Value)
		}
	}
	if i.parameters == nil {
		return len(digests) == 0
	}
	sum := sha256.Sum256(i.parameters)
	return len(digests) == 1 && digests[0] == string(sum[:])
}

func milliseconds(value []byte) (time.Duration, bool) {
	n, ok := Number(value)
	return time.Duration(min(n, maxMilliseconds)) * time.Millisecond, ok
}

// Matches reports whether the name of d satisfies the Interest. It does not check freshness.
func (i *Interest) Matches(d *Data) bool {
	const digestSize = 2 + sha256.Size
	return i.Name == d.Name || i.CanBePrefix && d.Name.HasPrefix(i.Name) ||
		len(i.Name) == len(d.Name)+digestSize && i.Name.HasPrefix(d.Name) && i.Name == d.FullName()
}
