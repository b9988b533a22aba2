package packet

import (
	"bufio"
	"bytes"
	"errors"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"broadside/internal/test/must"
)

// The files in testdata/frozen were made by the first release. Never regenerate them.

func TestFrozenFrames(t *testing.T) {
	name := Name("").Join("a").WithNumber(Version, 1<<32).WithNumber(Segment, 300)
	interest := &Interest{Name: name, CanBePrefix: true, MustBeFresh: true, Nonce: 0x01020304, Lifetime: time.Second, HopLimit: []byte{3}}
	data := Data{Name: name, Freshness: time.Second, Final: Name("").WithNumber(Segment, 301), Content: bytes.Repeat([]byte("data"), 30)}.Seal()
	for file, c := range map[string]struct {
		Packet
		mtu int
	}{
		"interest":  {Packet: Packet{Interest: interest}},
		"nack":      {Packet: Packet{Interest: interest, Nack: NoRoute, Token: []byte("token")}},
		"data":      {Packet: Packet{Data: data}},
		"fragments": {Packet{Data: data, Token: []byte("token")}, 150},
	} {
		made := slices.Concat((&Link{MTU: c.mtu, sequence: 7}).Write(c.Packet)...)
		old := must.Get(os.ReadFile("testdata/frozen/" + file))
		if !bytes.Equal(made, old) {
			t.Errorf("%s is sent as %x", file, made)
		}
		var got Packet
		for in, link := bufio.NewReader(bytes.NewReader(old)), new(Link); got.Interest == nil && got.Data == nil; {
			got = must.Get(link.Read(must.Get(ReadFrame(in))))
		}
		if !reflect.DeepEqual(got, c.Packet) {
			t.Errorf("%s is read as %+v", file, got)
		}
	}
}

// NDN has no version number. Instead, the type of an element says whether a reader that does not
// know it may ignore it.
func TestLaterElementIsIgnoredUnlessCritical(t *testing.T) {
	for _, file := range []string{"interest", "data"} {
		typ, value, _, _ := Cut(must.Get(os.ReadFile("testdata/frozen/" + file)))
		for later, want := range map[uint32]error{1000: nil, 1001: ErrMalformed} {
			if _, err := new(Link).Read(Append(nil, typ, Append(bytes.Clone(value), later, "later"))); !errors.Is(err, want) {
				t.Errorf("%s with type %d: %v", file, later, err)
			}
		}
	}
}
