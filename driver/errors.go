package driver

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// A Kind classifies a [Fault], so that the caller can tell whether waiting may help.
type Kind int

// The kinds of fault. Treat any kind that is not listed here as Failed.
const (
	Failed    Kind = iota // the reason is not known
	Missing               // the card does not exist, or has been removed
	Blocked               // the radio is blocked by rfkill
	Busy                  // another program or interface is using the card
	Disturbed             // something has changed the card since it joined
	Unusable              // it cannot work with this card, configuration and privileges
)

// A Fault explains why a card cannot be used. Find it in an error with [errors.As].
type Fault struct {
	Kind   Kind
	Err    error  // the cause
	Remedy string // what the user should do, in lower case and with no full stop
}

// Error returns the cause and then the remedy.
func (f *Fault) Error() string { return f.Err.Error() + ": " + f.Remedy }

// Unwrap returns the cause.
func (f *Fault) Unwrap() error { return f.Err }

func fault(kind Kind, remedy, format string, args ...any) error {
	return &Fault{Kind: kind, Err: fmt.Errorf(format, args...), Remedy: remedy}
}

const (
	remedyDmesg     = "look in `dmesg` for its driver's reason, plug it in again, or try another WiFi card"
	remedyInUse     = "take it out of any bridge, and tell NetworkManager, wpa_supplicant or hostapd to leave it alone"
	remedySoftBlock = "run `rfkill unblock wifi`, or let the daemon write to /dev/rfkill; " +
		"Raspberry Pi OS blocks WiFi until a country is set"
)

var (
	errNotWiFi     = fault(Unusable, `name a WiFi card, or set mode = "none" to use it as it is`, "it is not a WiFi card")
	errNoIBSS      = fault(Unusable, "use one for which `iw list` shows IBSS", "the card has no ad-hoc (IBSS) mode")
	errNoOCB       = fault(Unusable, `use an 802.11p card, or set mode = "ibss"`, "the card has no OCB mode")
	errSoftBlock   = fault(Blocked, remedySoftBlock, "the radio is blocked by rfkill")
	errHardBlock   = fault(Blocked, "turn on the machine's WiFi switch or key, or look in its firmware settings", "the radio is blocked by a hardware switch (rfkill)")
	errUnconfirmed = fault(Failed, remedyDmesg, "the card never confirmed that it had joined the cell")
)

// explain turns the error of a step into a Fault, with a kind and a remedy chosen by its
// errno. It returns nil, or an error that already wraps a Fault, unchanged.
func explain(step string, err error) error {
	kind, remedy := Failed, remedyDmesg
	switch {
	case err == nil, errors.As(err, new(*Fault)):
		return err
	case errors.Is(err, os.ErrPermission):
		kind, remedy = Unusable, "setting up a card needs CAP_NET_ADMIN; run as root or grant it"
	case errors.Is(err, syscall.EBUSY):
		kind, remedy = Busy, "something else is using the card; "+remedyInUse
	case errors.Is(err, syscall.ENODEV):
		kind, remedy = Missing, "the WiFi card is gone; plug it in again"
	case errors.Is(err, syscall.EOPNOTSUPP):
		kind, remedy = Unusable, "the card's driver cannot do this; try another WiFi card"
	}
	return fault(kind, remedy, "%s: %w", step, err)
}

func isKind(err error, kind Kind) bool {
	f, ok := errors.AsType[*Fault](err)
	return ok && f.Kind == kind
}
