package status

import "testing"

func TestSlowReaderIsToldWhatItMissed(t *testing.T) {
	var e Events
	slow, quick := e.join(), e.join()
	for range maxBacklog + 5 {
		e.Publish(Event{Type: FileUpdated})
		if len(e.take(quick)) != 1 {
			t.Fatal("one reader has held up another")
		}
	}
	got := e.take(slow)
	if last := got[len(got)-1]; len(got) != maxBacklog+1 || last.Type != EventsLost || last.Lost != 5 || len(e.take(slow)) != 0 {
		t.Errorf("%d events, the last %+v", len(got), last)
	}
}

func TestReadersAreBounded(t *testing.T) {
	var e Events
	first := e.join()
	for range maxStreams - 1 {
		e.join()
	}
	if e.join() != nil {
		t.Error("one too many has joined")
	}
	e.leave(first)
	if e.join() == nil {
		t.Error("a place that was given up is not free")
	}
}
