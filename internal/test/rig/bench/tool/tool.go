// Package tool runs each program that the benchmark compares, behind one
// interface. Every program that uses the network runs in a rig's namespace.
package tool

import (
	"context"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/testbed"
)

// A Tool is a program that moves files.
type Tool interface {
	Name() string
	Version(ctx context.Context) (string, error)
	// Prepare does the work that all runs with a file set have in common. It is called once,
	// and works in dir.
	Prepare(ctx context.Context, dir string, fileSet *FileSet) (Start, error)
}

// A Start starts both ends, and returns once they are ready for a contact. Closing the rig ends them.
type Start func(context.Context, Link) (Pair, error)

// Radios are the devices of a rig, by number.
type Radios interface{ Device(int) *air.Device }

// A Link is where one run takes place.
type Link struct {
	Dir              string // an empty folder, with a path short enough for a socket
	Sender, Receiver *air.Device
	// Rate is the PHY rate in Mbit/s, Varying or air.Unshaped. Only the competitors use it.
	Rate float64
	// Eager says that the time until files are in place is measured, so none of
	// that work may be left to Finish.
	Eager bool
}

// Varying is the rate of a drive-by.
const Varying = -1

// A Pair is a running sender and receiver.
type Pair interface {
	// Folder returns where the receiver puts the files once they are complete.
	Folder() string
	// Usage returns the CPU and memory use of the sender and of the receiver.
	Usage() ([2]testbed.Usage, error)
	// Finish lets the receiver store what it has, and returns the bytes of content
	// that have arrived.
	Finish(ctx context.Context) (int64, error)
}

// An Encrypted pair sends content that cannot be recognised on the air.
type Encrypted interface {
	// Begun reports whether the receiver has written any content.
	Begun() bool
}
