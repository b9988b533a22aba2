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

// A memoryBlob holds one blob in its packed form: the tree's nodes, and then the content.
// It is both a bulk.Source and a bulk.Sink.
type memoryBlob struct {
	blob   certs.Blob
	layout certs.Layout
	packed []byte
	ended  bool
}

func newMemoryBlob(blob certs.Blob) *memoryBlob {
	layout := certs.NewLayout(blob.Size)
	return &memoryBlob{blob: blob, layout: layout, packed: make([]byte, layout.Offset(layout.Blocks()))}
}

func (s *memoryBlob) content() []byte { return s.packed[s.layout.Offset(s.layout.Nodes()):] }

func (s *memoryBlob) WriteAt(b []byte, at int64) (int, error) { return copy(s.packed[at:], b), nil }

func (s *memoryBlob) Size(key bulk.Key) (uint64, bool) { return s.blob.Size, key == bulk.KeyOf(s.blob) }

func (s *memoryBlob) Block(_ bulk.Key, n uint32) []byte {
	return s.packed[s.layout.Offset(n):s.layout.Offset(n+1)]
}

func (s *memoryBlob) Room() int { return int(s.layout.Blocks()) }

func (s *memoryBlob) Put(_ *bulk.Download, n uint32, block []byte, _ bool) bool {
	copy(s.packed[s.layout.Offset(n):], block)
	return true
}

func (s *memoryBlob) Ended(_ *bulk.Download, err error) {
	fmt.Println("the download has ended; error:", err)
	s.ended = true
}

// A blob crosses a link that loses every fifth frame.
func Example() {
	content := bytes.Repeat([]byte("a road "), 20_000)
	original := newMemoryBlob(certs.Blob{Size: uint64(len(content))})
	copy(original.content(), content)
	var err error
	if original.blob.Root, err = certs.BuildTree(original, bytes.NewReader(content), original.blob.Size, original.blob.Salt); err != nil {
		log.Fatal(err)
	}
	sender := bulk.NewSender(original, 0)

	// A real receiver would read the blob's size, salt and root from a certificate.
	duplicate := newMemoryBlob(original.blob)
	receiver, download := bulk.NewReceiver(duplicate, nil, 0), bulk.NewDownload(duplicate.blob, nil, 0)
	receiver.Add(0, download)
	fmt.Println(download.Missing(), "blocks to fetch")

	frames := 0
	// deliver replaces the radio, and the node that dispatches the messages of a frame.
	deliver := func(now time.Duration, frame []byte) {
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
	for now := time.Duration(0); !duplicate.ended; now += time.Millisecond {
		if receiver.Deadline() <= now {
			deliver(now, receiver.Append(now, []byte(header)))
		}
		if sender.Ready(now) {
			frame, _ := sender.Append(now, []byte(header), 2304)
			deliver(now, frame)
		}
	}
	fmt.Println("the copy is whole:", bytes.Equal(duplicate.content(), content))

	// Output:
	// 63 blocks to fetch
	// the download has ended; error: <nil>
	// the copy is whole: true
}
