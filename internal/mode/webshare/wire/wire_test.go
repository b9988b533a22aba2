package wire

import (
	"bytes"
	"errors"
	"reflect"
	"testing"
)

var sender, holder = MAC{2, 0, 0, 0, 0, 1}, MAC{2, ';', 0, 0, 0, ';'}

const front = "\xAB\x31\x07" + "\x02\x00\x00\x00\x00\x01" + "\x01\x02"

// vectors are laid out from the specification, not by Append.
var vectors = map[string]Packet{
	"\x00" + front + "http://a/b;c;\x10\x00\x00\x00\x00\x00\x00\x00":                    {Type: Request, URL: "http://a/b;c", Date: AnyDate},
	"\x00" + front + "u;\x00\x00\x00\x00\x00\x00;;":                                     {Type: Request, URL: "u", Date: 0x3B3B},
	"\x01" + front + "\x00\x00\x00\x00\x00\x00\x03\xE8\x00\x00\x00\x00\x00\x01\x00\x00": {Type: Have, Date: 1000, Count: MaxPackets},
	"\x02" + front + "\x02;\x00\x00\x00;":                                               {Type: Specific, Holder: holder},
	"\x03" + front + "data":                                                             {Type: Send, Data: []byte("data")},
	"\x04" + front + "u;v;\x02;\x00\x00\x00;":                                           {Type: PacketRequest, URL: "u;v", Holder: holder},
	"\x05" + front: {Type: PacketResponse, Data: []byte{}},
	"\x06" + front + "\x00\x00\x00\x00\x00\x00\x00\x07": {Type: EOL, Count: 7},
}

func TestVectors(t *testing.T) {
	for datagram, want := range vectors {
		want.ID, want.Sender, want.Seq = 0xAB3107, sender, 0x0102
		if got, err := Parse([]byte(datagram)); err != nil || !reflect.DeepEqual(got, want) || string(want.Append(nil)) != datagram {
			t.Errorf("%q: parsed %+v, %v; encoded %q", datagram, got, err, want.Append(nil))
		}
	}
}

func TestMACAsText(t *testing.T) {
	for _, datagram := range []string{"\x02" + front + "02:3b:00:00:00:3B", "\x04" + front + "u;02-3b-00-00-00-3b"} {
		if p, err := Parse([]byte(datagram)); err != nil || p.Holder != holder {
			t.Errorf("%q: %+v, %v", datagram, p, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for datagram, want := range map[string]error{
		"\x13" + front: ErrVersion, "\x07" + front: ErrVersion, "": ErrMalformed, "\x03" + front[1:]: ErrMalformed,
		"\x00" + front + "no semicolon here":                        ErrMalformed,
		"\x01" + front + string(make([]byte, 16)):                   ErrMalformed,
		"\x01" + front + "datedate\x00\x00\x00\x00\x00\x01\x00\x01": ErrMalformed,
		"\x03" + front + string(make([]byte, MaxChunk+1)):           ErrMalformed,
		"\x04" + front + "u;five.":                                  ErrMalformed,
	} {
		if _, err := Parse([]byte(datagram)); !errors.Is(err, want) {
			t.Errorf("%q: %v", datagram, err)
		}
	}
}

func TestLargestDocumentTakesEverySequenceNumber(t *testing.T) {
	if Packets(MaxDocument) != MaxPackets || Packets(MaxDocument+1) <= MaxPackets || Packets(0) != 1 || Packets(Chunk) != 2 {
		t.Error("the counts are wrong")
	}
}

func FuzzParse(f *testing.F) {
	for datagram := range vectors {
		f.Add([]byte(datagram))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		p, err := Parse(datagram)
		if err != nil {
			return
		}
		encoded := p.Append(nil)
		if again, err := Parse(encoded); err != nil || !reflect.DeepEqual(p, again) || !bytes.Equal(encoded[:HeaderSize], datagram[:HeaderSize]) {
			t.Errorf("%+v became %+v, %v", p, again, err)
		}
	})
}
