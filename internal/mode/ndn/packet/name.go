package packet

import (
	"encoding/hex"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"
)

// The types of name component.
const (
	Digest           = 1
	ParametersDigest = 2
	Generic          = 8
	Keyword          = 32
	Segment          = 50
	Version          = 54

	byteOffset     = 52
	timestamp      = 56
	sequenceNumber = 58
)

// TypeName is the type of a Name's element.
const TypeName = 7

// maxComponents limits the components of a name, and so the work of going through its prefixes.
const maxComponents = 64

// A Name is the encoded elements of its components, joined together. A name therefore starts with
// the bytes of each of its prefixes, and names sort in NDN's canonical order.
type Name string

// A Component is one part of a Name.
type Component struct {
	Type  uint32
	Value string
}

// ParseName checks the value of a Name element, and returns it as a Name.
func ParseName(value []byte) (Name, bool) {
	for rest, count := value, 1; len(rest) > 0; count++ {
		typ, part, after, ok := Cut(rest)
		rest = after
		if !ok || count > maxComponents || typ > math.MaxUint16 || (typ == Digest || typ == ParametersDigest) && len(part) != 32 {
			return "", false
		}
	}
	return Name(value), true
}

// Join adds generic components.
func (n Name) Join(parts ...string) Name {
	for _, part := range parts {
		n = n.With(Generic, part)
	}
	return n
}

// With adds a component.
func (n Name) With(typ uint32, value string) Name { return Name(Append([]byte(n), typ, value)) }

// WithNumber adds a component such as a Version or a Segment.
func (n Name) WithNumber(typ uint32, number uint64) Name {
	return Name(AppendNumber([]byte(n), typ, number))
}

// HasPrefix reports whether the name starts with prefix. Every name is a prefix of itself.
func (n Name) HasPrefix(prefix Name) bool { return strings.HasPrefix(string(n), string(prefix)) }

// Prefixes yields every prefix of the name, from the empty name to the name itself.
func (n Name) Prefixes(yield func(Name) bool) {
	for rest, ok := n, true; ok && yield(n[:len(n)-len(rest)]); {
		_, _, rest, ok = Cut(rest)
	}
}

// Components returns the name's parts.
func (n Name) Components() (all []Component) {
	for typ, value, rest, ok := Cut(n); ok; typ, value, rest, ok = Cut(rest) {
		all = append(all, Component{typ, string(value)})
	}
	return all
}

// Number returns the component's value as a number. It returns false if the component has another
// type, or is not a number.
func (c Component) Number(typ uint32) (uint64, bool) {
	n, ok := Number(c.Value)
	return n, ok && c.Type == typ
}

var (
	numberLabels = map[uint32]string{Segment: "seg", byteOffset: "off", Version: "v", timestamp: "t", sequenceNumber: "seq"}
	digestLabels = map[uint32]string{Digest: "sha256digest", ParametersDigest: "params-sha256"}
)

// String returns the name as a URI, which has only printable ASCII.
func (n Name) String() string {
	var parts []string
	for _, c := range n.Components() {
		parts = append(parts, c.String())
	}
	return "/" + strings.Join(parts, "/")
}

func (c Component) String() string {
	if n, ok := Number(c.Value); ok && numberLabels[c.Type] != "" && Name("").WithNumber(c.Type, n) == Name("").With(c.Type, c.Value) {
		return fmt.Sprintf("%s=%d", numberLabels[c.Type], n)
	} else if label := digestLabels[c.Type]; label != "" {
		return label + "=" + hex.EncodeToString([]byte(c.Value))
	}
	text := strings.ReplaceAll(url.QueryEscape(c.Value), "+", "%20")
	if strings.Trim(text, ".") == "" {
		text += "..."
	}
	if c.Type != Generic {
		return fmt.Sprintf("%d=%s", c.Type, text)
	}
	return text
}

// ParseURI parses a name in the form that String returns. It is as lenient as other NDN programs.
func ParseURI(uri string) (n Name, _ error) {
	path, ok := strings.CutPrefix(strings.TrimPrefix(uri, "ndn:"), "/")
	if withAuthority, found := strings.CutPrefix(path, "/"); found {
		_, path, _ = strings.Cut(withAuthority, "/") // the authority has no meaning in NDN
	}
	for part := range strings.SplitSeq(path, "/") {
		if part != "" && ok {
			n, ok = n.withURI(part)
		}
	}
	if _, valid := ParseName([]byte(n)); !ok || !valid {
		return "", fmt.Errorf("%q is not an NDN name", uri)
	}
	return n, nil
}

func (n Name) withURI(part string) (Name, bool) {
	label, text, labelled := strings.Cut(part, "=")
	for typ, known := range numberLabels {
		if labelled && label == known {
			number, err := strconv.ParseUint(text, 10, 64)
			return n.WithNumber(typ, number), err == nil
		}
	}
	for typ, known := range digestLabels {
		if labelled && label == known {
			digest, err := hex.DecodeString(text)
			return n.With(typ, string(digest)), err == nil
		}
	}
	typ, err := strconv.ParseUint(label, 10, 16)
	if !labelled || err != nil {
		typ, text = Generic, part
	}
	if strings.Trim(text, ".") == "" {
		value, ok := strings.CutPrefix(text, "...")
		return n.With(uint32(typ), value), ok
	}
	value, err := url.PathUnescape(text)
	return n.With(uint32(typ), value), err == nil
}
