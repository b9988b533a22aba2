package erra

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"broadside/internal/mode"
)

type testInbox struct {
	*inbox
	t *testing.T
}

func newTestInbox(t *testing.T, quota uint64) testInbox { return openTestInbox(t, t.TempDir(), quota) }

func openTestInbox(t *testing.T, dir string, quota uint64) testInbox {
	in, err := openInbox(folder{dir: dir, quota: quota}, new(mode.Counters))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(in.close)
	return testInbox{in, t}
}

func (in testInbox) deliver(counter, number, length int, payload string) {
	f, complete := in.putPortion(header{host(9), uint8(counter), uint8(number), uint64(length), nil}, []byte(payload))
	if complete {
		in.save(in.t.Context(), f)
	}
}

// expectFiles checks that a folder holds exactly the wanted files, all of them from host(9).
func expectFiles(t *testing.T, dir string, want ...string) {
	t.Helper()
	for i, content := range want {
		if got, err := os.ReadFile(filepath.Join(dir, fmt.Sprint(host(9), "_", i+1))); err != nil || string(got) != content {
			t.Fatalf("file %d: %.40q, %v; want %.40q", i+1, got, err, content)
		}
	}
	if entries, _ := os.ReadDir(dir); len(entries) != len(want)+1 {
		t.Fatalf("got %v, want %d files and the mode's own folder", entries, len(want))
	}
}

func TestPlainPortionsInAnyOrderAndCutShort(t *testing.T) {
	in, random := newTestInbox(t, 1e6), rand.New(rand.NewPCG(2, 2))
	var want []string
	for range 20 {
		content := make([]byte, 1+random.IntN(2000))
		for i := range content {
			content[i] = byte(random.Uint32())
		}
		portions := slices.Collect(slices.Chunk(content, 8+random.IntN(500)))
		for _, i := range random.Perm(len(portions)) {
			in.deliver(7, i, len(content), string(portions[i][:random.IntN(len(portions[i]))]))
		}
		expectFiles(t, in.dir, want...)
		for _, i := range random.Perm(len(portions)) {
			in.deliver(7, i, len(content), string(portions[i]))
		}
		want = append(want, string(content))
		expectFiles(t, in.dir, want...)
	}
}

func TestAGapOrAnExcessCompletesNothing(t *testing.T) {
	in := newTestInbox(t, 100)
	in.deliver(0, 0, 4, "ab")
	in.deliver(0, 2, 4, "cd")
	in.deliver(1, 0, 4, "ab")
	in.deliver(1, 1, 4, "cde")
	expectFiles(t, in.dir)
}

func offerOf(id byte, content string) offer {
	return offer{length: int64(len(content)), id: transferID{id}, portion: 2, hash: sha256.Sum256([]byte(content))}
}

func TestOffersTellFilesWithOneCounterApart(t *testing.T) {
	in := newTestInbox(t, 100)
	in.handleOffer(host(9), offerOf(1, "abcd"))
	in.deliver(0, 0, 4, "ab")
	in.handleOffer(host(9), offerOf(2, "wxyz"))
	in.deliver(0, 1, 4, "y")
	for range 2 {
		in.deliver(0, 1, 4, "yz")
		in.deliver(0, 0, 4, "wx")
	}
	r := in.report(in.handleOffer(host(9), offerOf(2, "wxyz")))
	if r.state != stateSaved || r.text != "127.0.0.9_1" {
		t.Errorf("got %+v", r)
	}
	f := in.handleOffer(host(9), offerOf(3, "12"))
	in.deliver(0, 0, 2, "13")
	if in.report(f).state != stateDamaged {
		t.Errorf("got %+v", in.report(f))
	}
	expectFiles(t, in.dir, "wxyz")
}

func TestInboxIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := newTestInbox(t, 100)
		expect := func(source, counter byte, length int, refusal string) {
			t.Helper()
			o := offerOf(0, string(bytes.Repeat([]byte{'x'}, length)))
			o.counter = counter
			r := in.report(in.handleOffer(host(source), o))
			if !strings.Contains(r.text, refusal) || (r.state == stateRefused) != (refusal != "") {
				t.Fatalf("file %d of %d: %+v, want %q", counter, source, r, refusal)
			}
		}
		in.deliver(0, 0, 10, "0123456789")
		expect(1, 100, 91, "erra.quota")
		for i := range byte(maxUnfinished) {
			expect(1+i/maxUnfinishedPerSource, i, 2, "")
			if i == maxUnfinishedPerSource-1 {
				expect(1, 101, 2, "too many")
			}
		}
		for i := range 2 * maxRecords {
			expect(byte(10+i/256), byte(i), 2, "too many")
		}
		if len(in.files) != maxRecords {
			t.Errorf("%d records", len(in.files))
		}
		time.Sleep(offerExpiry + time.Second)
		in.expire()
		if left, _ := os.ReadDir(in.tempDir()); len(left) > 0 {
			t.Errorf("%d temporary files are left", len(left))
		}
		expect(1, 102, 90, "")
		expect(1, 103, 1, "erra.quota")
	})
}
