package radio

import "strings"

// GoodCard names a card that is reported to work well. Hints recommend it.
const GoodCard = "a USB card with the RT5572 chip (driver rt2800usb)"

// KnownIssues describes the problems that are reported for a driver in ad-hoc mode.
type KnownIssues struct {
	Limits  string // a phrase that follows the driver's name; empty if no problem is known
	Useless bool   // whether the driver cannot be used at all
}

// KnownIssuesOf returns the known issues of the kernel driver with the given name.
func KnownIssuesOf(driver string) KnownIssues {
	// Realtek's out-of-tree drivers have many names, with or without "rtl". The in-tree
	// ones start with "rtw", and do not match here.
	switch strings.TrimPrefix(strings.ToLower(driver), "rtl") {
	case "brcmfmac":
		return KnownIssues{Limits: "ignores the fixed BSSID, so devices that start apart may be slow to meet; it also takes only 1,500-byte frames"}
	case "ath9k_htc":
		return KnownIssues{Limits: "holds only 7 stations and broadcasts only at its slowest rate, so it is slow in a crowd"}
	case "8812au", "88xxau", "88x2bu":
		return KnownIssues{Limits: "is reported to join a cell and then pass no traffic", Useless: true}
	}
	return KnownIssues{}
}

// stationLimit is how many stations a driver can hold.
func stationLimit(driver string) int {
	if driver == "ath9k_htc" {
		return 7 // The firmware has 8 entries, and the card itself uses one.
	}
	return 128 // This is the limit of mac80211.
}
