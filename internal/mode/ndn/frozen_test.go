package ndn

import (
	"bytes"
	"os"
	"testing"
	"testing/synctest"

	"broadside/internal/mode"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

// The files in testdata/frozen were made by the first release. Never regenerate them.

func TestFrozenManagementAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := &manager{forwarder: forward.New(new(mode.Counters))}
		app := m.forwarder.Add(new(forward.Face))
		for _, step := range []struct {
			file string
			name packet.Name
		}{
			{"register", command("register", "/a")},
			{"list", managementPrefixes[1].Join("rib", "list")},
			{"unregister", command("unregister", "/a")},
		} {
			made := m.answer(step.name, app).Marshal()
			if old, err := os.ReadFile("testdata/frozen/" + step.file); !bytes.Equal(made, old) {
				t.Errorf("%s is answered with %x: %v", step.file, made, err)
			}
		}
	})
}
