// Package driver puts a WiFi card into an ad-hoc (IBSS) cell with a fixed
// channel, SSID and BSSID, so that devices hear each other the moment they are
// in range, with no scan and no handshake.
//
// It speaks nl80211 and rtnetlink and runs no outside program. It knows no
// message, sends no frame and imports no other package of Broadside.
//
// [Join] works on Linux and needs CAP_NET_ADMIN.
package driver
