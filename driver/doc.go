// Package driver puts a WiFi card into an ad-hoc (IBSS) cell with a fixed
// channel, SSID and BSSID, or on a channel with no cell at all (OCB, 802.11p), so
// that devices hear each other the moment they are in range, with no scan and no
// handshake. In this package, "card" always means a WiFi card.
//
// It uses nl80211 and rtnetlink, and runs no other program. It knows nothing of
// Broadside's messages, sends no data frames, and imports no other package of Broadside.
// It provides the means to check, reset and rejoin a card, but the caller decides when to
// use them.
//
// [Join] works on Linux and needs CAP_NET_ADMIN.
package driver
