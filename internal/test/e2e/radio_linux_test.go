package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// ip runs commands of that program in a device's namespace.
func ip(t *testing.T, d *testbed.Device, commands ...string) (out string) {
	t.Helper()
	must.NoError(t, d.Radio.Do(func() error {
		cmd := exec.CommandContext(t.Context(), "ip", "-batch", "-")
		cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
		text, err := cmd.CombinedOutput()
		out = string(text)
		if err != nil {
			return fmt.Errorf("ip %q: %w\n%s", commands, err, text)
		}
		return nil
	}))
	return out
}

func TestModeNoneWaitsAndReopensButChangesNothing(t *testing.T) {
	t.Parallel()
	w := newWorld(t, air.Config{Devices: 2, Rate: rate})
	giver, taker := w.device(0), w.device(1)
	content := files{"a.gpx": []byte("a road")}
	w.publish(w.maps, content)
	must.NoError(t, giver.Import(w.ctx, w.maps))
	awaitState := func(state string) status.Status {
		t.Helper()
		return w.await(taker, "its radio to be "+state, func(s status.Status) bool {
			return s.Radio.State == state && (state == status.RadioUp || len(s.Health) == 1 && s.Health[0].Code == "radio_"+state)
		})
	}
	doctor := func() (string, error) { return taker.Run(w.ctx, "doctor") }

	// The card is a macvlan on the channel, which can be deleted and made again.
	const plugIn = "link add card0 link " + air.Interface + " type macvlan mode passthru"
	must.NoError(t, taker.Set("radio.interface", "card0"))
	must.NoError(t, taker.Launch())
	awaitState("missing")
	ip(t, taker, plugIn)
	awaitState("down")
	_, err := doctor()
	expectFailure(t, err, "will not sync")
	expectMatch(t, ip(t, taker, "link show card0"), "state DOWN")

	ip(t, taker, "link set card0 up")
	awaitState("up")
	ip(t, taker, "link set card0 mtu 1600")
	w.await(taker, "the new MTU", func(s status.Status) bool { return s.Radio.MTU == 1600 })
	ip(t, taker, "link del card0")
	awaitState("missing")
	ip(t, taker, plugIn, "link set card0 up")
	if s := awaitState("up"); s.Radio.Recoveries != 3 || s.Radio.Address != taker.Radio.MAC().String() {
		t.Errorf("the radio is %+v", s.Radio)
	}

	w.start(giver)
	must.NoError(t, w.air.AllInRange())
	w.await(taker, "the file", func(s status.Status) bool { return s.Files.Complete == len(content) })
	out, err := doctor()
	must.NoError(t, err)
	expectMatch(t, out, `^ok +daemon .*card0 is up`, `^ok +card +card0`, "^Nothing here keeps")
	w.stop(giver, taker)
}
