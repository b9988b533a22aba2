package protocol

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/cal/credential"
)

// A memoryStore is a Store that keeps one recording in memory.
type memoryStore struct {
	bytes.Buffer
	list      []Recording
	begun     int
	stored    bool
	checkTime time.Duration
}

func (s *memoryStore) ListVersion() ListVersion             { return ListVersion{1} }
func (s *memoryStore) List() []Recording                    { return s.list }
func (s *memoryStore) Open(ID) (*os.File, Recording, error) { return nil, Recording{}, NotFound }
func (s *memoryStore) Offset() uint64                       { return uint64(s.Len()) }
func (s *memoryStore) Close()                               {}

func (s *memoryStore) Begin(Recording) (Receiver, error) {
	s.begun++
	return s, nil
}

func (s *memoryStore) Commit() error {
	time.Sleep(s.checkTime)
	s.stored = true
	return nil
}

var (
	clip      = bytes.Repeat([]byte("0123456"), 100_000)
	recording = Recording{"van", "front/clip.mp4", uint64(len(clip)), sha256.Sum256(clip)}
)

// A tamperingConn alters each message that is written to it.
type tamperingConn struct {
	net.Conn
	alter func([]byte)
}

func (t tamperingConn) Write(b []byte) (int, error) {
	t.alter(b)
	return t.Conn.Write(b)
}

func runSession(t *testing.T, role string, store *memoryStore, alter func([]byte), use func(Client) error) (map[string]uint64, error) {
	near, far := net.Pipe()
	var counters mode.Counters
	go Serve(t.Context(), far, credential.Identity{Name: "van", Role: role}, store, &counters) //nolint:errcheck // the client sees any error that matters
	err := RunClient(t.Context(), tamperingConn{near, alter}, &counters, use)
	synctest.Wait()
	return counters.Snapshot(), err
}

func unaltered([]byte) {}

func put(c Client) error { return c.Put(recording, bytes.NewReader(clip), func(uint64) {}) }

func TestDamagedSegmentIsSentAgain(t *testing.T) {
	for _, damagedIndex := range []int{3, 10, 24} { // the first segment, one in the middle, and the last
		synctest.Test(t, func(t *testing.T) {
			store, count := new(memoryStore), 0
			counts, err := runSession(t, "producer", store, func(b []byte) {
				count++
				if count == damagedIndex {
					b[20] ^= 1
				}
			}, put)
			if err != nil || !store.stored || !bytes.Equal(store.Bytes(), clip) || counts["segments_resent"] != 1 {
				t.Errorf("message %d: %v, %v", damagedIndex, err, counts)
			}
		})
	}
}

func TestPutResumesAndOutlastsALongCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &memoryStore{checkTime: 10 * Timeout}
		store.Write(clip[:500_000])
		if counts, err := runSession(t, "producer", store, unaltered, put); err != nil || !bytes.Equal(store.Bytes(), clip) || counts["bytes_sent"] != 200_000 {
			t.Errorf("%v, %v", err, counts)
		}
	})
}

func TestLongListComesInSegmentsAndOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := new(memoryStore)
		for size := range uint64(5000) {
			store.list = append(store.list, Recording{"van", "clip", size, recording.SHA256})
		}
		if _, err := runSession(t, "consumer", store, unaltered, func(c Client) error {
			all, listVersion, err := c.List(ListVersion{})
			none, _, againErr := c.List(listVersion)
			if len(all) != 5000 || all[4999] != store.list[4999] || len(none) > 0 {
				t.Errorf("%d recordings, and then %d", len(all), len(none))
			}
			return errors.Join(err, againErr)
		}); err != nil {
			t.Error(err)
		}
	})
}

// Every type of message is tried in each of the consumer's states. A wrong message must be
// rejected, and the upload must then continue as if it had not been sent.
func TestWrongMessageIsRejectedAndChangesNothing(t *testing.T) {
	small := Recording{"van", "a", 2, sha256.Sum256([]byte("ab"))}
	steps := []message{
		{service: startSession, body: []byte{version}}, {service: ftPut, body: small.append(nil)},
		{service: sendSeg, more: true, body: []byte("\x00\x00\x00\x00\x00\x00\x00\x00a")}, {service: sendSeg, body: []byte("\x00\x00\x00\x00\x00\x00\x00\x01b")},
	}
	for at := range steps {
		for header := range byte(7 << 4) {
			wrong := message{service: service(header >> 4), kind: kind(header & 15), body: Recording{"another", "a", 2, small.SHA256}.append(nil)}
			if wrong.kind == request && (wrong.service == steps[at].service && at != 1 || wrong.service == endSession && at == 1) {
				continue
			}
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				store := new(memoryStore)
				go Serve(t.Context(), far, credential.Identity{Name: "van", Role: "producer"}, store, new(mode.Counters)) //nolint:errcheck // it ends with a timeout
				go func() {
					for i, m := range steps {
						if i == at {
							_, _ = near.Write(wrong.marshal())
						}
						_, _ = near.Write(m.marshal())
					}
				}()
				rejections := 0
				for m, err := readMessage(near); err == nil; m, err = readMessage(near) {
					if m.is(reject, request) && service(m.body[1]) == wrong.service {
						rejections++
					}
				}
				if rejections != 1 || store.begun != 1 || !store.stored || store.String() != "ab" {
					t.Errorf("%#x before step %d: %d rejections, and %q is stored", header, at, rejections, store)
				}
			})
		}
	}
}

func TestRolesAreEnforced(t *testing.T) {
	for role, use := range map[string]func(Client) error{
		"consumer": put,
		"producer": func(c Client) error { return c.Get(recording, new(memoryStore)) },
	} {
		synctest.Test(t, func(t *testing.T) {
			store := new(memoryStore)
			if _, err := runSession(t, role, store, unaltered, use); !errors.Is(err, WrongRole) || store.begun > 0 {
				t.Errorf("%s: %v", role, err)
			}
		})
	}
}

// A fadingConn delivers a given number of messages, and silently drops the rest.
type fadingConn struct {
	net.Conn
	left *int
}

func (f fadingConn) Write(b []byte) (int, error) {
	*f.left--
	if *f.left < 0 {
		return len(b), nil
	}
	return f.Conn.Write(b)
}

func (fadingConn) Close() error { return nil }

func TestEveryWaitEnds(t *testing.T) {
	for delivered := range 7 {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			defer near.Close()
			start, served := time.Now(), make(chan time.Duration)
			go func() {
				_ = Serve(t.Context(), far, credential.Identity{Name: "van", Role: "both"}, new(memoryStore), new(mode.Counters))
				served <- time.Since(start)
			}()
			err := RunClient(t.Context(), fadingConn{near, &delivered}, new(mode.Counters), func(c Client) error {
				_, _, err := c.List(ListVersion{})
				return errors.Join(err, put(c))
			})
			if took := <-served; err == nil || took > Timeout {
				t.Errorf("the caller got %v, and the consumer waited %s", err, took)
			}
		})
	}
}

type playbackConn struct {
	net.Conn
	io.Reader
}

func (p playbackConn) Read(b []byte) (int, error)     { return p.Reader.Read(b) }
func (playbackConn) Write(b []byte) (int, error)      { return len(b), nil }
func (playbackConn) SetWriteDeadline(time.Time) error { return nil }
func (playbackConn) Close() error                     { return nil }

// toMessages turns the fuzzer's bytes into messages with valid trailers. For each message it reads
// a header byte, a length byte and a body.
func toMessages(b []byte) (stream []byte) {
	for len(b) >= 2 {
		end := min(len(b), 2+int(b[1]))
		stream = append(stream, message{service: service(b[0] >> 4 & 7), kind: kind(b[0] & 15), more: b[0]&moreBit != 0, body: b[2:end]}.marshal()...)
		b = b[end:]
	}
	return stream
}

func FuzzSession(f *testing.F) {
	small := Recording{"van", "a", 1, sha256.Sum256([]byte("a"))}.append(nil)
	f.Add(append(append([]byte{0x10, 1, 1, 0x50, byte(len(small))}, small...), "\x60\x09\x00\x00\x00\x00\x00\x00\x00\x00a"...))
	f.Add([]byte("\x11\x01\x01\x31\x10editions\x00\x00\x00\x00\x00\x00\x00\x00\x60\x08\x00\x00\x00\x00\x00\x00\x00\x00\x51\x08\x00\x00\x00\x00\x00\x0a\xae\x00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := readMessage(bytes.NewReader(b)); err == nil && !m.damaged && !bytes.HasPrefix(b, m.marshal()) {
			t.Fatalf("read as %+v", m)
		}
		var counters mode.Counters
		store := new(memoryStore)
		_ = Serve(context.Background(), playbackConn{Reader: bytes.NewReader(toMessages(b))}, credential.Identity{Name: "van", Role: "producer"}, store, &counters)
		if sent := counters.Snapshot()["bytes_sent"]; sent > 0 || store.Len() > len(b) {
			t.Fatalf("a producer was sent %d bytes, and stored %d", sent, store.Len())
		}
		_ = RunClient(context.Background(), playbackConn{Reader: bytes.NewReader(toMessages(b))}, &counters, func(c Client) error {
			_, _, err := c.List(ListVersion{})
			return errors.Join(err, put(c))
		})
	})
}
