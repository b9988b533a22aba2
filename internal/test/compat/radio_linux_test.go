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
func (s site) startOn(radio *air.Device, device string) daemon {
	s.write(device+".toml", bytes.Replace(s.read(device+".toml"), []byte(noInterface), []byte(air.Interface), 1))
	d := s.start(device, func(cmd *exec.Cmd) (func() error, error) {
		p, err := radio.Start(cmd)
		return p.Wait, err
	})
	d.await("GET /v1/status", `"state":"up"`)
	return d
}

// radioOutput returns what only a contact brings about.
func radioOutput(s site) map[string][]byte {
	channel := twoInRange(s.t)
	s.configure("blank", "maps")
	giver := s.startOn(channel.Device(0), "store")
	events := giver.send("GET /v1/events", "")
	defer events.Body.Close()
	taker := s.startOn(channel.Device(1), "blank")
	eventually(s.t, patched, func() bool { return s.has("blank/files/" + patched) })
	s.expectPublished("blank", patched)
	peers := giver.await("GET /v1/peers", `"peers":[{`)
	must.NoError(s.t, taker.cmd.Process.Signal(os.Interrupt))
	return map[string][]byte{
		"radio/events.json": readEvents(s.t, events.Body, "contact_begun", "contact_ended"),
		"radio/peers.json":  slices.Concat(peers, giver.await("GET /v1/peers", `"recent":[{`)),
		"radio/status.json": giver.ask("GET /v1/status", "", http.StatusOK),
	}
}

func TestContactsKeepTheirAnswers(t *testing.T) {
	eachRelease(t, func(_ *testing.T, s site) { s.expectShapes("radio", radioOutput(s)) })
}

func TestDaemonIgnoresLaterFrames(t *testing.T) {
	eachRelease(t, func(t *testing.T, s site) {
		channel := twoInRange(t)
		d, before := s.startOn(channel.Device(0), "store"), s.tree("store")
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
		hello := s.questions()[0].frame
		if status := sendUntil(laterVersion(hello), "unknown_version"); !bytes.Contains(status, []byte(`"contacts":0`)) {
			t.Errorf("a frame of a later version began a contact: %s", status)
		}
		sendUntil(afterLaterKind(hello), "unknown_message")
		d.await("GET /v1/status", "peer_incompatible")
		d.await("GET /v1/status", "peer_newer")
		d.await("GET /v1/peers", channel.Device(1).MAC().String())
		if changed := changedFiles(before, s.tree("store")); len(changed) > 0 {
			t.Errorf("%q have changed", changed)
		}
	})
}
