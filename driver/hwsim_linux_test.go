package driver

import (
	"strings"
	"testing"

	"broadside/internal/test/rig/hwsim"
)

// TestOnMac80211 runs the tests of guest_test.go as an ARMv6 program.
func TestOnMac80211(t *testing.T) {
	out := hwsim.Guest{
		Arch:   hwsim.ARMHF,
		Radios: 3,
		Files:  map[string]string{"/bin/driver.test": hwsim.ARMHF.TestBinary(t, "guest")},
		Script: "driver.test -test.v -test.run ^TestGuest -test.timeout 4m",
	}.MustRun(t)
	t.Log(out)
	if !strings.Contains(out, "--- PASS: TestGuest") {
		t.Error("no test ran in the guest")
	}
}
