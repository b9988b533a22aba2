package wire

import (
	"bytes"
	"errors"
	"testing"
)

func TestParse(t *testing.T) {
	for _, c := range []struct {
		name  string
		frame string
		want  error
	}{
		{"two messages", "\xb5\x1d\x01\x00\x07\x01\x00\x01x\x7f\x00\x00", nil},
		{"padded", "\xb5\x1d\x01\x00\x04\x01\x00\x01x\x00\x00", nil},
		{"another protocol", "\x00\x1d\x01\x00\x00", ErrForeign},
		{"short", "\xb5\x1d", ErrForeign},
		{"later version", "\xb5\x1d\x02\x00\x00", ErrVersion},
		{"cut short", "\xb5\x1d\x01\x00\x05\x01\x00\x01x", ErrMalformed},
		{"message runs into the padding", "\xb5\x1d\x01\x00\x04\x01\x00\x02x\x00", ErrMalformed},
	} {
		if _, err := Parse([]byte(c.frame)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
	}
}

func TestOutboxIsBoundedAndPacksSmallFrames(t *testing.T) {
	var o Outbox
	queued := 0
	for {
		if err := o.Put(Certificate, make([]byte, 700)); err != nil {
			break
		}
		queued++
	}
	frames := 0
	for ; !o.Empty(); frames++ {
		size := len(o.Append(NewFrame(nil)))
		if size > SmallFrame {
			t.Fatalf("a frame of %d bytes", size)
		}
	}
	if queued != maxOutbox || frames != maxOutbox/2 {
		t.Errorf("%d messages in %d frames", queued, frames)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("\xb5\x1d\x01\x00\x07\x01\x00\x01x\x7f\x00\x00pad"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		messages, err := Parse(frame)
		if err != nil {
			return
		}
		again := NewFrame(nil)
		for kind, body, ok := messages.Next(); ok; kind, body, ok = messages.Next() {
			next, start := Begin(again, kind)
			again = End(append(next, body...), start)
		}
		Seal(again)
		if !bytes.HasPrefix(frame, again) {
			t.Errorf("%x was read as %x", frame, again)
		}
	})
}
