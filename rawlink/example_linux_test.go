package rawlink_test

import (
	"bytes"
	"testing"

	"broadside/internal/test/rig/printed"
	"broadside/rawlink"
)

func TestExampleGreetsAPeer(t *testing.T) {
	peer := rawlink.PeerOf(t, "wlan0")
	answered := make(chan error, 1)
	go func() {
		frames, err := peer.Read()
		if err == nil {
			err = peer.Write([]rawlink.Frame{{Peer: frames[0].Peer, Payload: bytes.ToUpper(frames[0].Payload)}})
		}
		answered <- err
	}()
	if got, want := printed.By(t, Example), peer.Addr().String()+" sent \"HELLO\"\n"; got != want {
		t.Fatalf("it printed %q, want %q", got, want)
	}
	if err := <-answered; err != nil {
		t.Error(err)
	}
}
