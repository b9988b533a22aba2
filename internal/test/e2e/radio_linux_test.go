package e2e

import (
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
)

func TestModeNoneWaitsAndReopensButChangesNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	sender, receiver := w.device(0), w.device(1)
	content := files{"a.gpx": []byte("a road")}
	w.publish(w.maps, content)
	must.NoError(t, sender.Import(w.ctx, w.maps))
	awaitState := func(state string) status.Status {
		t.Helper()
		return w.await(receiver, "its radio to be "+state, func(s status.Status) bool {
			return s.Radio.State == state && (state == status.RadioUp || len(s.Health) == 1 && s.Health[0].Code == "radio_"+state)
		})
	}
	doctor := func() (string, error) { return receiver.Run(w.ctx, "doctor") }

	// The card is a macvlan on the channel, which can be deleted and made again.
	const plugIn = "link add card0 link " + air.Interface + " type macvlan mode passthru"
	must.NoError(t, receiver.Set("radio.interface", "card0"))
	must.NoError(t, receiver.Launch())
	awaitState("missing")
	w.ip(receiver.Radio, plugIn)
	awaitState("down")
	_, err := doctor()
	expectFailure(t, err, "will not sync")
	expectMatch(t, w.ip(receiver.Radio, "link show card0"), "state DOWN")

	w.ip(receiver.Radio, "link set card0 up")
	awaitState("up")
	w.ip(receiver.Radio, "link set card0 mtu 1600")
	w.await(receiver, "the new MTU", func(s status.Status) bool { return s.Radio.MTU == 1600 })
	w.ip(receiver.Radio, "link del card0")
	awaitState("missing")
	w.ip(receiver.Radio, plugIn, "link set card0 up")
	if s := awaitState("up"); s.Radio.Recoveries != 3 || s.Radio.Address != receiver.Radio.MAC().String() {
		t.Errorf("the radio is %+v", s.Radio)
	}

	w.start(sender)
	must.NoError(t, w.air.AllInRange())
	w.await(receiver, "the file", func(s status.Status) bool { return s.Files.Complete == len(content) })
	out, err := doctor()
	must.NoError(t, err)
	expectMatch(t, out, `^ok +daemon .*card0 is up`, `^ok +card +card0`, "^Nothing here keeps")
	w.stop(sender, receiver)
}
