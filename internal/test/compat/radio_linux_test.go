package compat

import (
	"bytes"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"testing"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
)

const etherType = 0x88B5

func twoInRange(t *testing.T) *air.Air {
	channel := airtest.New(t, air.Config{Devices: 2, Rate: air.Unshaped})
	must.NoError(t, channel.AllInRange())
	return channel
}

// startOn runs a device on an emulated radio.
func (w workspace) startOn(radio *air.Device, device string) daemon {
	w.write(device+".toml", bytes.Replace(w.read(device+".toml"), []byte(noInterface), []byte(air.Interface), 1))
	d := w.start(device, func(cmd *exec.Cmd) (func() error, error) {
		p, err := radio.Start(cmd)
		return p.Wait, err
	})
	d.await("GET /v1/status", `"state":"up"`)
	return d
}

// radioOutput returns the answers and events that appear only during or after a contact.
func radioOutput(w workspace) map[string][]byte {
	channel := twoInRange(w.t)
	w.configure("blank", "maps")
	sender := w.startOn(channel.Device(0), "store")
	events := sender.send("GET /v1/events", "")
	defer events.Body.Close()
	receiver := w.startOn(channel.Device(1), "blank")
	eventually(w.t, patched, func() bool { return w.has("blank/files/" + patched) })
	w.expectPublished("blank", patched)
	peers := sender.await("GET /v1/peers", `"peers":[{`)
	must.NoError(w.t, receiver.cmd.Process.Signal(os.Interrupt))
	return map[string][]byte{
		"radio/events.json": readEvents(w.t, events.Body, "contact_begun", "contact_ended"),
		"radio/peers.json":  slices.Concat(peers, sender.await("GET /v1/peers", `"recent":[{`)),
		"radio/status.json": sender.ask("GET /v1/status", "", http.StatusOK),
	}
}

func TestContactsKeepTheirAnswers(t *testing.T) {
	eachRelease(t, func(_ *testing.T, w workspace) { w.expectShapes("radio", radioOutput(w)) })
}

func TestDaemonIgnoresLaterFrames(t *testing.T) {
	eachRelease(t, func(t *testing.T, w workspace) {
		channel := twoInRange(t)
		d, before := w.startOn(channel.Device(0), "store"), w.tree("store")
		conn := must.Get(channel.Device(1).Listen(etherType))
		defer conn.Close()
		sendUntil := func(payload []byte, counter string) (status []byte) {
			frame := ethernet.Frame{Destination: channel.Device(0).MAC(), Source: channel.Device(1).MAC(), EtherType: etherType, Payload: payload}
			eventually(t, counter, func() bool {
				must.Get(conn.WriteTo(must.Get(frame.MarshalBinary()), &packet.Addr{HardwareAddr: frame.Destination}))
				status = d.ask("GET /v1/status", "", http.StatusOK)
				return regexp.MustCompile(`"` + counter + `":[1-9]`).Match(status)
			})
			return status
		}
		hello := w.questions()[0].frame
		early := sendUntil(laterVersion(hello), "unknown_version")
		if !bytes.Contains(early, []byte(`"contacts":0`)) {
			t.Errorf("a frame of a later version began a contact: %s", early)
		}
		sendUntil(afterLaterKind(hello), "unknown_message")
		d.await("GET /v1/status", "peer_incompatible")
		d.await("GET /v1/status", "peer_newer")
		d.await("GET /v1/peers", channel.Device(1).MAC().String())
		if changed := changedFiles(before, w.tree("store")); len(changed) > 0 {
			t.Errorf("%q have changed", changed)
		}
	})
}
