package radio

import "strings"

// GoodCard names, for a hint, a card that is reported to work.
const GoodCard = "a USB card with the RT5572 chip (driver rt2800usb)"

// A Reputation is what is reported of a driver in ad-hoc mode.
type Reputation struct {
	Limits  string // as a clause; empty if none is known
	Useless bool
}

// ReputationOf takes the kernel's name for a driver.
func ReputationOf(driver string) Reputation {
	// Realtek's own drivers go by many names. Those in the kernel start with "rtw".
	switch strings.TrimPrefix(strings.ToLower(driver), "rtl") {
	case "brcmfmac":
		return Reputation{Limits: "ignores the fixed BSSID, so devices that start apart may be slow to meet; it also takes only 1,500-byte frames"}
	case "ath9k_htc":
		return Reputation{Limits: "holds only 7 stations and broadcasts only at its slowest rate, so it is slow in a crowd"}
	case "8812au", "88xxau", "88x2bu":
		return Reputation{Limits: "is reported to join a cell and then pass no traffic", Useless: true}
	}
	return Reputation{}
}

// stationLimit is how many stations a driver can hold.
func stationLimit(driver string) int {
	if driver == "ath9k_htc" {
		return 7 // of its firmware's 8, one is the card itself
	}
	return 128 // mac80211's
}
