// Package discovery finds the files that two devices have in common but in
// different versions, in a few frames and without listing them.
//
// Beacons carry a hash of all that a device has. If two differ, the device
// with fewer files sends a file filter and a version filter for each group of
// its files; the other answers with a match filter; and records of the matches
// then tell each side what to fetch.
//
// The package is pure. It has no socket, disk, clock or goroutine: time, as a
// duration since any fixed moment, and randomness come in as arguments, and
// messages to send come out.
package discovery
