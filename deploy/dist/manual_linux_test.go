package main

import (
	"os"
	"strings"
	"testing"

	"broadside/internal/test/docs"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/need"
)

func manualBlock(t *testing.T, phrase string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/guide/install.md")
	must.NoError(t, err)
	block, err := docs.Page(page).Find(phrase)
	must.NoError(t, err)
	return block.Text
}

// TestInstallAsTheManualSays differs from the manual in two ways: the package is built for
// this machine instead of a Pi, and the service is started without systemd.
func TestInstallAsTheManualSays(t *testing.T) {
	need.Tools(t, "apt")
	m := newMachine(t, airtest.New(t, air.Config{Devices: 1, Rate: air.Unshaped}).Device(0))
	_, onDevice, built := strings.Cut(manualBlock(t, "apt install"), "make deb ARCH=armhf")
	before, after, started := strings.Cut(onDevice, "sudo systemctl start broadside")
	if !built || !started {
		t.Fatal("the page no longer builds a package and starts the service")
	}
	m.write("/etc/apt/apt.conf.d/99offline", `APT::Install-Recommends "false";`)
	m.run(`cd /run; cp "$1" broadside_1_armhf.deb
		sudo() { "$@"; }
		nano() {
			broadside ca init --dir ca
			sed -i -e "s|<the line in ca.pub>|$(cat ca/ca.pub)|" -e 's/^#mode = .*/mode = "none"/' "$1"
		}
		`+before, checkoutDeb(t))
	m.run(isEnabled)
	m.start()
	m.await(`broadside status | grep 'wlan0 is up'`)
	wantPhrases(t, m.run(after), "wlan0 is up")
}

func TestDropInsOfTheManual(t *testing.T) {
	need.Tools(t, "systemd-analyze")
	m := installedMachine(t)
	const file, verify = "/etc/systemd/system/broadside.service.d/override.conf", `systemd-analyze verify --man=no broadside.service`
	for _, phrase := range []string{"SupplementaryGroups=", "RequiresMountsFor="} {
		dropIn := manualBlock(t, phrase)
		m.write(file, dropIn)
		if output := m.run(verify); strings.Contains(output, file) {
			t.Error(output)
		}
		// systemd-analyze only warns about a wrong line, so check that such a warning would be
		// noticed.
		m.write(file, strings.Replace(dropIn, phrase, "No"+phrase, 1))
		wantPhrases(t, m.run(verify), file)
	}
}
