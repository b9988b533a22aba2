package driver

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

var (
	errNotWiFi = errors.New(`it is not a WiFi card: name one that is, or set mode = "none" to use it as it is`)
	errNoIBSS  = errors.New("the card has no ad-hoc (IBSS) mode: use one for which `iw list` shows IBSS")
	errBlocked = errors.New("the radio is blocked by rfkill: run `rfkill unblock wifi` and check for a hardware switch; " +
		"Raspberry Pi OS blocks it until a WiFi country is set")
	errUnconfirmed = errors.New("the card never confirmed it: look in `dmesg` for its driver's reason, or try another card")
)

// explain names the step that failed and, for an errno with a known remedy,
// adds the remedy. It returns nil for nil.
func explain(step string, err error) error {
	var hint string
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrPermission):
		hint = ": setting up a card needs CAP_NET_ADMIN; run as root or grant it"
	case errors.Is(err, syscall.EBUSY):
		hint = ": something else is using the card; take it out of any bridge, " +
			"and tell NetworkManager, wpa_supplicant or hostapd to leave it alone"
	case errors.Is(err, syscall.ENODEV):
		hint = ": the card is gone; plug it in again"
	case errors.Is(err, syscall.EOPNOTSUPP):
		hint = ": the card's driver cannot do this; try another card"
	}
	return fmt.Errorf("%s: %w%s", step, err, hint)
}
