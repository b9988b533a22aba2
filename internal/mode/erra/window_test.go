package erra

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"
)

func TestPortionSize(t *testing.T) {
	for _, c := range []struct {
		length int64
		nodes  int
		want   int64
	}{{1.3e6, 6, 40_000}, {1.3e6, 12, 40_000}, {500e3, 6, 40_000}, {0, 2, 40_000}, {10e6, 6, 120_000}, {10e6, 30, 40_000}, {maxFile, 6, maxPortion}} {
		if got := choosePortion(c.length, c.nodes-1); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	random := rand.New(rand.NewPCG(1, 1))
	for range 1000 {
		length := random.Int64N(maxFile+1) >> random.IntN(12)
		if err := checkSizes(length, choosePortion(length, 1+random.IntN(maxNodes-1))); err != nil {
			t.Fatal(length, err)
		}
	}
}

func TestWindowResendsOnlyWhatIsLost(t *testing.T) {
	w, now := newWindow(offer{length: 5, portion: 1}, 1), time.Unix(1, 0)
	expectSent := func(after time.Duration, want ...byte) {
		t.Helper()
		now = now.Add(after)
		var got []byte
		for number, ok := w.next(now, false); ok; number, ok = w.next(now, false) {
			w.markSent(number)
			got = append(got, byte(number))
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("sent %v, want %v", got, want)
		}
	}
	expectSent(0, 0, 1)
	expectSent(time.Second)
	w.report(portionSet{0b01000000}, now)
	expectSent(0, 2)
	expectSent(time.Second)
	w.report(portionSet{0b01100000}, now)
	expectSent(0, 3)
	expectSent(1100*time.Millisecond, 0)
	w.report(portionSet{0b10010000}, now) // the destination has restarted
	expectSent(0, 1, 2)
}

func TestAShortLastPortionDoesNotMakeTheOthersOverdue(t *testing.T) {
	w, start := newWindow(offer{length: 320_001, portion: 320_000}, 5), time.Unix(1, 0)
	for range 2 {
		number, _ := w.next(start, false)
		w.markSent(number)
	}
	w.report(portionSet{0b01000000}, start.Add(time.Millisecond))
	number, ok := w.next(start.Add(2*time.Second), false)
	if ok {
		t.Errorf("%d is sent again", number)
	}
}
