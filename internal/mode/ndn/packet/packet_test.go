package packet

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

func TestPacketsOfAnotherImplementation(t *testing.T) {
	vectors := regexp.MustCompile(`(?m)^[0-9a-f]{100,}$`).FindAll(must.Get(os.ReadFile(need.Shared(t, "ndn.md"))), -1)
	name := must.Get(ParseURI("/localhop/wifidirect/192.168.49.1/192.168.49.2/probe"))
	probe, reply := must.Get(hex.DecodeString(string(vectors[0]))), must.Get(hex.DecodeString(string(vectors[1])))
	p := must.Get(new(Link).Read(probe))
	if i := p.Interest; i.Name != name || !i.MustBeFresh || i.CanBePrefix || i.Lifetime != 999*time.Millisecond || !bytes.Equal(new(Link).Write(p)[0], probe) {
		t.Errorf("%+v", i)
	}
	if got := (Data{Name: name, Freshness: 500 * time.Millisecond, Content: []byte("1\n/demo")}).Seal(); !bytes.Equal(got.Marshal(), reply) {
		t.Errorf("%x", got.Marshal())
	}
}

func TestURIs(t *testing.T) {
	digest := strings.Repeat("ab", 32)
	for in, want := range map[string]string{
		"/": "/", "ndn:/a//b/": "/a/b", "/a b/%2f+é": "/a%20b/%2F%2B%C3%A9", "/.../....": "/.../....", "/8=a/32=metadata": "/a/32=metadata",
		"/v=300/50=%00": "/v=300/seg=0", "/54=%00%01": "/54=%00%01", "/k=v": "/k%3Dv", "/sha256digest=" + digest: "/sha256digest=" + digest,
		"ndn://authority/a": "/a", "//authority": "/", "/56=%01/seq=2/off=3": "/t=1/seq=2/off=3",
		"a": "", "/..": "", "/%zz": "", "/0=a": "", "/v=x": "", "/1=short": "",
	} {
		if name, err := ParseURI(in); (err != nil) != (want == "") || err == nil && name.String() != want {
			t.Errorf("%q: got %q, %v", in, name, err)
		}
	}
}

func TestWhatIsRefusedAndWhatIsIgnored(t *testing.T) {
	interest := func(body string) string { return string(Append(nil, typeInterest, "\x07\x03\x08\x01a"+body)) }
	link := func(headers string) string {
		return string(Append(nil, typeLpPacket, Append([]byte(headers), typeFragment, interest(""))))
	}
	data := func(front, meta string) string {
		return string(Append(nil, typeData, front+"\x07\x03\x08\x01a"+string(Append(nil, typeMetaInfo, meta))+"\x16\x03\x1b\x01\x00\x17\x00"))
	}
	for frame, good := range map[string]bool{
		interest(""): true, interest("\xf0\x01x\x12\x00"): true, link("\xfd\x03\x40\x01\x01"): true, "\x64\x00": true,
		interest("\xf1\x00"): false, interest("\x1f\x00"): false, interest("\x12\x00\x21\x00"): false, interest("\x0a\x01x"): false,
		interest("\x24\x01x"): false, interest("") + "x": false, "\x05\x02\x07\x00": false, "\x05\x07\x07\x05\xfd\x00\x08\x01a": false,
		link("\xfd\x03\x41\x00"): false, link("\x52\x01\x01"): false, "\x06\x05\x07\x03\x08\x01a": false,
		// Nothing may come before the name.
		data("", ""): true, data("\xf0\x00", ""): false, "\x05\x07\xf0\x00\x07\x03\x08\x01a": false,
		// A FinalBlockId is one component.
		data("", "\x1a\x02\x08\x00"): true, data("", "\x1a\x00"): false, data("", "\x1a\x04\x08\x00\x08\x00"): false,
		// A signature with no parameters before it is out of order, and not critical.
		interest("\x2c\x00\x0a\x04abcd"): true,
	} {
		if _, err := new(Link).Read([]byte(frame)); (err == nil) != good {
			t.Errorf("%x: %v", frame, err)
		}
	}
}

// A client library closes its stream when it gets a packet that is larger than MaxSize.
func TestNonceNeverMakesAnInterestTooLarge(t *testing.T) {
	largest := 0
	for size := MaxSize - 30; size < MaxSize; size++ {
		if p, err := new(Link).Read(Append(nil, typeInterest, Append(nil, TypeName, Name("").Join(strings.Repeat("a", size))))); err == nil {
			largest = max(largest, len(p.Interest.Marshal()))
		}
	}
	if largest != MaxSize {
		t.Errorf("the largest is sent on as %d bytes", largest)
	}
}

func TestFragmentsFitAndComeTogetherInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	out, in := Link{MTU: 1472}, Link{}
	for size := 0; size < 8700; size += 1 + random.IntN(90) {
		p := Packet{Data: Data{Name: Name("").Join("a"), Content: make([]byte, size)}.Seal(), Token: make([]byte, maxToken*(size%2))}
		frames := out.Write(p)
		random.Shuffle(len(frames), func(i, j int) { frames[i], frames[j] = frames[j], frames[i] })
		lost := out.Write(p)
		if len(lost) > 1 {
			must.Get(in.Read(lost[0]))
		}
		for i, frame := range frames {
			got := must.Get(in.Read(frame))
			if last := i == len(frames)-1; len(frame) > out.MTU || len(in.partial) > maxPartial || (got.Data != nil) != last ||
				last && (!bytes.Equal(got.Data.Marshal(), p.Data.Marshal()) || !bytes.Equal(got.Token, p.Token)) {
				t.Fatalf("%d bytes, frame %d of %d: %+v", size, i, len(frames), got)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	name := Name("").Join("a").WithNumber(Segment, 300)
	f.Add(new(Link).Write(Packet{Interest: NewInterest(name, time.Second), Nack: NoRoute, Token: []byte{1}})[0])
	f.Add(slices.Concat((&Link{MTU: 100}).Write(Packet{Data: Data{Name: name, Freshness: time.Second, Content: make([]byte, 60)}.Seal()})...))
	f.Fuzz(func(t *testing.T, stream []byte) {
		in, link := bufio.NewReaderSize(bytes.NewReader(stream), 16), new(Link)
		for frame, err := ReadFrame(in); err == nil; frame, err = ReadFrame(in) {
			p, _ := link.Read(frame)
			if p.Interest == nil && p.Data == nil {
				continue
			}
			if again, err := new(Link).Read(new(Link).Write(p)[0]); err != nil || !bytes.Equal(again.Token, p.Token) || again.Nack != p.Nack ||
				!reflect.DeepEqual(again.Interest, p.Interest) || !reflect.DeepEqual(again.Data, p.Data) {
				t.Fatalf("%+v comes back as %+v: %v", p, again, err)
			}
		}
	})
}

func FuzzURI(f *testing.F) {
	f.Add("/a%20b/v=1/32=metadata/...")
	f.Fuzz(func(t *testing.T, uri string) {
		fromURI, _ := ParseURI(uri)
		fromWire, _ := ParseName([]byte(uri))
		for _, name := range []Name{fromURI, fromWire} {
			if again, err := ParseURI(name.String()); again != name || strings.ContainsFunc(name.String(), func(r rune) bool { return r <= ' ' || r > '~' }) {
				t.Fatalf("%q is written %q, and read as %q: %v", string(name), name, string(again), err)
			}
		}
	})
}

func TestHTTPEndsAStream(t *testing.T) {
	request := "POST / HTTP/1.1\r\n" + strings.Repeat("padding ", 100)
	if frame, err := ReadFrame(bufio.NewReader(strings.NewReader(request))); !errors.Is(err, ErrMalformed) {
		t.Errorf("%q, %v", frame, err)
	}
}
