// Package rawlink moves batches of Ethernet frames of one EtherType in and out
// of one network interface, addressed by MAC and with no IP.
//
// It knows nothing of Broadside's messages: a payload is only bytes. It imports no other
// package of Broadside, and never changes the interface's settings. Delivery is best
// effort. Every frame that the socket loses is counted in [Link.Drops]. The kernel does
// not report the frames that it drops because there is no carrier or, on WiFi, no station
// for the address, so those are not counted.
//
// [Open] works on Linux and needs CAP_NET_RAW. The rest of the package builds
// everywhere, so that an emulated radio can use the same types.
package rawlink
