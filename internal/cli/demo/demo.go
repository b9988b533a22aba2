// Package demo shows the whole path from publisher to device on one machine:
// real keys, stores and nodes, and an emulated radio between them. It writes
// only to a temporary folder, which it removes.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"broadside/certs"
	"broadside/internal/cli/screen"
	"broadside/internal/content/pattern"
	"broadside/internal/node/sim"
)

// Options say which files to transfer, and how to show the demo.
type Options struct {
	// Folder has the files to move. If it is empty, the demo makes some up.
	Folder string
	// Progress receives a description of each step as it happens.
	Progress io.Writer
	// Columns is the width of the terminal behind Progress. With 0, only plain
	// lines are written.
	Columns int
	// ContactDuration is roughly how long each contact is shown, in real time. With 0, the
	// demo runs as fast as it can.
	ContactDuration time.Duration
}

// A demo is the state of one run. Cars A and C start with the files, and car B starts empty.
type demo struct {
	dir             string
	screen          *screen.Screen
	contactDuration time.Duration
	payload         payload
	change          *change // nil if no file has a suitable size
	authority       certs.Authority
	wanted          pattern.List
	world           *sim.World
	a, b, c         car
}

type car struct {
	*sim.Device
	name string
}

// Run runs the demo. It succeeds only if the car that starts empty ends up with every
// published file, byte for byte.
func Run(ctx context.Context, opts Options) (_ *Result, err error) {
	if opts.Folder != "" {
		if err := checkFolder(opts.Folder); err != nil {
			return nil, err
		}
	}
	dir, err := os.MkdirTemp("", "broadside-demo-")
	if err != nil {
		return nil, fmt.Errorf("make a temporary folder: %w\nSet TMPDIR to a folder that you may write to", err)
	}
	world := sim.New(1)
	d := &demo{
		dir: dir, screen: screen.New(opts.Progress, opts.Columns), contactDuration: opts.ContactDuration,
		world: world, a: car{world.Add(), "A"}, b: car{world.Add(), "B"}, c: car{world.Add(), "C"},
	}
	defer func() { err = errors.Join(err, d.close()) }()
	result, err := d.runSteps(ctx, opts.Folder)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return nil, fmt.Errorf("%s is full\n%s", os.TempDir(), hintSpace)
	}
	return result, err
}

const hintSpace = "The demo needs room for three copies of the files: set TMPDIR to a larger disk, or give it a smaller folder"

func (d *demo) close() error {
	d.screen.Clear()
	for _, car := range []car{d.a, d.b, d.c} {
		_ = car.Stop() // Errors do not matter, because the stores are about to be removed.
	}
	return os.RemoveAll(d.dir)
}

func (d *demo) runSteps(ctx context.Context, folder string) (*Result, error) {
	d.screen.PrintLine("Real keys, stores and nodes. The radio is emulated, and its clock is virtual.\n")
	if err := d.prepare(ctx, folder); err != nil {
		return nil, err
	}
	if err := d.runFirstContact(ctx); err != nil {
		return nil, err
	}
	afterFirstContact := d.b.Report().Files()
	if d.b.Report().Count().Complete == d.payload.files {
		d.screen.PrintLine("4. That was too little to break off, so car C has nothing to add.")
	} else if err := d.runSecondContact(ctx); err != nil {
		return nil, err
	}
	d.screen.PrintLine("5. Comparing B's files with the originals.")
	if err := d.verify(ctx); err != nil {
		return nil, err
	}
	result := d.result(afterFirstContact)
	if err := d.syncChange(ctx); err != nil {
		return nil, err
	}
	d.screen.PrintLine("")
	return result, nil
}
