// Package rawlink moves batches of Ethernet frames of one EtherType in and out
// of one network interface, addressed by MAC and with no IP.
//
// It knows no message: a payload is only bytes. It imports no other package of
// Broadside and never changes the interface's settings. Delivery is best
// effort. Every frame that the socket loses is counted in [Link.Drops], but the
// kernel tells nobody of those that it drops for want of a carrier or, on WiFi,
// of a station.
//
// [Open] works on Linux and needs CAP_NET_RAW. The rest of the package builds
// everywhere, so that an emulated radio can use the same types.
package rawlink
