// Package driver puts a WiFi card into an ad-hoc (IBSS) cell with a fixed
// channel, SSID and BSSID, or on a channel with no cell at all (OCB, 802.11p), so
// that devices hear each other the moment they are in range, with no scan and no
// handshake.
//
// It speaks nl80211 and rtnetlink and runs no outside program. It knows no
// message, sends no frame and imports no other package of Broadside. It has the
// means to look after a card, and leaves it to the caller when to use them.
//
// [Join] works on Linux and needs CAP_NET_ADMIN.
package driver
