package status

import "testing"

func TestSlowReaderGetsTheCountOfLostEvents(t *testing.T) {
	var e Events
	slow, quick := e.addReader(), e.addReader()
	for range maxBacklog + 5 {
		e.Publish(Event{Type: FileUpdated})
		taken := e.takeBacklog(quick)
		if len(taken) != 1 {
			t.Fatal("one reader has held up another")
		}
	}
	got := e.takeBacklog(slow)
	again := e.takeBacklog(slow)
	if last := got[len(got)-1]; len(got) != maxBacklog+1 || last.Type != EventsLost || last.Lost != 5 || len(again) != 0 {
		t.Errorf("%d events, the last %+v", len(got), last)
	}
}

func TestReadersAreBounded(t *testing.T) {
	var e Events
	first := e.addReader()
	for range maxStreams - 1 {
		e.addReader()
	}
	extra := e.addReader()
	if extra != nil {
		t.Error("a reader beyond the limit was added")
	}
	e.removeReader(first)
	next := e.addReader()
	if next == nil {
		t.Error("a removed reader still counts against the limit")
	}
}
