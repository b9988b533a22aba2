package bulk_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log"
	"time"

	"broadside/bulk"
	"broadside/certs"
)

// header starts a frame: the magic, the version, and room for the length of the messages.
const header = "\xb5\x1d\x01\x00\x00"

// A shelf holds one blob in its packed form: the tree's nodes, and then the content. It is
// both a bulk.Source and a bulk.Sink.
type shelf struct {
	blob   certs.Blob
	layout certs.Layout
	packed []byte
	ended  bool
}

func newShelf(blob certs.Blob) *shelf {
	layout := certs.NewLayout(blob.Size)
	return &shelf{blob: blob, layout: layout, packed: make([]byte, layout.Offset(layout.Blocks()))}
}

func (s *shelf) content() []byte { return s.packed[s.layout.Offset(s.layout.Nodes()):] }

func (s *shelf) WriteAt(b []byte, at int64) (int, error) { return copy(s.packed[at:], b), nil }

func (s *shelf) Size(key bulk.Key) (uint64, bool) { return s.blob.Size, key == bulk.KeyOf(s.blob) }

func (s *shelf) Block(_ bulk.Key, n uint32) []byte {
	return s.packed[s.layout.Offset(n):s.layout.Offset(n+1)]
}

func (s *shelf) Room() int { return int(s.layout.Blocks()) }

func (s *shelf) Put(_ *bulk.Download, n uint32, block []byte, _ bool) bool {
	copy(s.packed[s.layout.Offset(n):], block)
	return true
}

func (s *shelf) Ended(_ *bulk.Download, err error) {
	fmt.Println("the download has ended; error:", err)
	s.ended = true
}

// A blob crosses a link that loses every fifth frame.
func Example() {
	content := bytes.Repeat([]byte("a road "), 20_000)
	giver := newShelf(certs.Blob{Size: uint64(len(content))})
	copy(giver.content(), content)
	var err error
	if giver.blob.Root, err = certs.BuildTree(giver, bytes.NewReader(content), giver.blob.Size, giver.blob.Salt); err != nil {
		log.Fatal(err)
	}
	sender := bulk.NewSender(giver, 0)

	// The taker would have the blob's size, salt and root from a certificate.
	taker := newShelf(giver.blob)
	receiver, download := bulk.NewReceiver(taker, nil, 0), bulk.NewDownload(taker.blob, nil, 0)
	receiver.Add(0, download)
	fmt.Println(download.Missing(), "blocks to fetch")

	frames := 0
	// carry stands for the radio, and for the node that hands out a frame's messages.
	carry := func(now time.Duration, frame []byte) {
		frames++
		if frames%5 == 0 {
			return
		}
		for rest := frame[len(header):]; len(rest) > 0; {
			kind, body := rest[0], rest[3:][:binary.BigEndian.Uint16(rest[1:])]
			rest = rest[3+len(body):]
			if kind == 0x30 {
				err = sender.Handle(now, body)
			} else {
				err = receiver.Handle(now, kind, body)
			}
			if err != nil {
				log.Fatal(err)
			}
		}
	}
	for now := time.Duration(0); !taker.ended; now += time.Millisecond {
		if receiver.Deadline() <= now {
			carry(now, receiver.Append(now, []byte(header)))
		}
		if sender.Ready(now) {
			frame, _ := sender.Append(now, []byte(header), 2304)
			carry(now, frame)
		}
	}
	fmt.Println("the copy is whole:", bytes.Equal(taker.content(), content))

	// Output:
	// 63 blocks to fetch
	// the download has ended; error: <nil>
	// the copy is whole: true
}
