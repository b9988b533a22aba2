package air_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/driveby"
)

func heard(t *testing.T, d *air.Device) air.Count {
	t.Helper()
	count, err := d.Heard()
	must.NoError(t, err)
	return count
}

func TestDriveLosesLongFramesMore(t *testing.T) {
	t.Parallel()
	const frames = 3000
	a := airtest.New(t, air.Config{Devices: 2, BroadcastRate: 1000})
	from, to := stations(t, a, 1)[0], a.Device(1)
	step := driveby.Step{Rate: 1000, Loss: 0.2, Burst: 0.6}
	drive, err := a.LoadDrive(slices.Repeat([]driveby.Step{step}, int(timeout/driveby.StepTime)))
	must.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	played := make(chan error, 1)
	go func() {
		_, err := drive.Play(ctx)
		played <- err
	}()
	eventually(t, "the drive to begin", func() bool {
		from.broadcast(0, 1, 100)
		return heard(t, to).Frames > 0
	})
	for _, size := range []int{60, 1023, air.MaxMTU} {
		before := heard(t, to).Frames
		from.broadcast(0, frames, size)
		checkFraction(t, "lost", frames-int(heard(t, to).Frames-before), frames, step.LossOf(size))
	}
	cancel()
	if err := <-played; !errors.Is(err, context.Canceled) {
		t.Fatalf("the drive ended with %v", err)
	}
	before := heard(t, to)
	from.broadcast(0, 100, 100)
	if heard(t, to) != before {
		t.Error("still in range after the drive")
	}
}

func TestWirePassesFramesOnlyOnceConnected(t *testing.T) {
	t.Parallel()
	airtest.New(t, air.Config{Devices: 1}) // skips the test if the machine cannot run the rig
	w, err := air.NewVethPair(air.MaxMTU)
	must.NoError(t, err)
	defer w.Close()
	ends := stations(t, w, 2)
	must.NoError(t, ends[0].write(broadcastAddr, 1, air.MaxMTU))
	must.NoError(t, w.Connect())
	must.NoError(t, ends[0].write(broadcastAddr, 2, air.MaxMTU))
	early := ends[1].hearUntil(2)
	if len(early) > 0 {
		t.Errorf("heard %v before the wire was connected", early)
	}
}
