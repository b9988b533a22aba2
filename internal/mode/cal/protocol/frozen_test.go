package protocol

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/mode"
	"broadside/internal/mode/cal/credential"
	"broadside/internal/test/rig/hexfile"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one. Each .hex file is a session. The test replays one end of it, and the real code at the other
// end must send exactly the recorded bytes.
const frozen = "testdata/frozen/"

var frozenList = []Recording{{"van", "front/clip.mp4", 7, sha256.Sum256([]byte("dashcam"))}, {"bus", "trip ä.gpx", 0, sha256.Sum256(nil)}}

// halfFull returns a store that already has the first bytes of the clip.
func halfFull(checkTime time.Duration) *memoryStore {
	return &memoryStore{Buffer: *bytes.NewBufferString("das"), list: frozenList, checkTime: checkTime}
}

type frozenStore struct{ *memoryStore }

func (frozenStore) Open(id ID) (*os.File, Recording, error) {
	if id != frozenList[0].ID() {
		return nil, Recording{}, NotFound
	}
	f, err := os.Open(frozen + "clip.mp4")
	return f, frozenList[0], err
}

func (s frozenStore) Begin(r Recording) (Receiver, error) {
	if r != frozenList[0] {
		return nil, Mismatch
	}
	return s.memoryStore.Begin(r)
}

// replay acts as one end of a recorded session. It runs other as the other end, and returns its
// error.
func replay(t *testing.T, session, end string, other func(net.Conn) error) error {
	t.Helper()
	near, far := net.Pipe()
	defer near.Close()
	result := make(chan error, 1)
	go func() { result <- other(far) }()
	for i, line := range hexfile.Lines(t, frozen+session+".hex") {
		got, err := line.Bytes, error(nil)
		if line.Label == end {
			_, err = near.Write(line.Bytes)
		} else {
			got = make([]byte, len(line.Bytes))
			_, err = io.ReadFull(near, got)
		}
		if err != nil || !bytes.Equal(got, line.Bytes) {
			t.Fatalf("%s, line %d: %x, %v", session, i+1, got, err)
		}
	}
	if rest, _ := io.ReadAll(near); len(rest) > 0 {
		t.Errorf("%s goes on with %x", session, rest)
	}
	return <-result
}

func serveFrozen(t *testing.T, session, role string, stores bool) {
	synctest.Test(t, func(t *testing.T) {
		store := frozenStore{halfFull(2 * time.Second)}
		err := replay(t, session, "caller", func(conn net.Conn) error {
			return Serve(t.Context(), conn, credential.Identity{Name: "van", Role: role}, store, new(mode.Counters))
		})
		if err != nil || store.stored != stores || stores && store.String() != "dashcam" {
			t.Errorf("%s: %v, and %q is stored", session, err, store)
		}
	})
}

func TestFrozenSessionsAsTheConsumer(t *testing.T) {
	serveFrozen(t, "put", "producer", true)
	serveFrozen(t, "damaged", "producer", true)
	serveFrozen(t, "reject", "producer", false)
	serveFrozen(t, "list", "consumer", false)
	serveFrozen(t, "get", "consumer", false)
}

func TestFrozenSessionsAsTheCaller(t *testing.T) {
	put := func(c Client) error { return c.Put(frozenList[0], strings.NewReader("dashcam"), func(uint64) {}) }
	for session, use := range map[string]func(Client) error{
		"put": put, "resend": put,
		"reject": func(c Client) error {
			if _, _, err := c.List(ListVersion{}); !errors.Is(err, WrongRole) {
				return errors.Join(errors.New("it was not rejected for its role"), err)
			}
			return nil
		},
		"list": func(c Client) error {
			all, listVersion, err := c.List(ListVersion{})
			none, _, againErr := c.List(listVersion)
			if !slices.Equal(all, frozenList) || len(none) > 0 {
				return fmt.Errorf("got %v, and then %v", all, none)
			}
			return errors.Join(err, againErr)
		},
		"get": func(c Client) error {
			into := halfFull(0)
			missing := c.Get(frozenList[1], new(memoryStore))
			err := c.Get(frozenList[0], into)
			if !errors.Is(missing, NotFound) || into.String() != "dashcam" {
				return errors.Join(fmt.Errorf("got %q", into), missing, err)
			}
			return err
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			if err := replay(t, session, "consumer", func(conn net.Conn) error { return RunClient(t.Context(), conn, new(mode.Counters), use) }); err != nil {
				t.Errorf("%s: %v", session, err)
			}
		})
	}
}

func TestFrozenReasons(t *testing.T) {
	for i, r := range []Reason{WrongRole, WrongState, Malformed, Damaged, WrongVersion, NoSpace, NotFound, Busy, Mismatch, Failed} {
		if int(r) != i+1 {
			t.Errorf("%q is now %d", r.Error(), byte(r))
		}
	}
	if text := Reason(200).Error(); text != "refused for reason 200" {
		t.Errorf("a later reason reads %q", text)
	}
}

func TestLaterCallerIsServedInVersion1(t *testing.T) {
	serveFrozen(t, "later-caller", "producer", true)
}

func TestLaterConsumerIsGivenNothing(t *testing.T) {
	for _, session := range []string{"later-consumer", "refusing-consumer"} {
		synctest.Test(t, func(t *testing.T) {
			var counters mode.Counters
			err := replay(t, session, "consumer", func(conn net.Conn) error { return RunClient(t.Context(), conn, &counters, put) })
			if !errors.Is(err, WrongVersion) || counters.Snapshot()["unknown_version"] != 1 {
				t.Errorf("%s: %v, %v", session, err, counters.Snapshot())
			}
		})
	}
}
