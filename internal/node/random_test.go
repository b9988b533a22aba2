package node_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"broadside/internal/sim"
	"broadside/internal/wire"
	"broadside/rawlink"
)

// A watchdog fails the test if its node makes a frame too large, or keeps
// saying that one is due without making it, which would spin the daemon.
type watchdog struct {
	sim.Station
	t              *testing.T
	maxFrame, idle int
}

func (w *watchdog) Next(now time.Duration, buf []byte) ([]byte, rawlink.Addr) {
	frame, to := w.Station.Next(now, buf)
	if w.idle++; frame != nil || w.Deadline(now) > now {
		w.idle = 0
	}
	if len(frame) > w.maxFrame || w.idle > 20 {
		w.t.Fatalf("at %s: a frame of %d bytes after %d idle calls", now, len(frame), w.idle)
	}
	return frame, to
}

// A trial is five cars to which random things happen.
type trial struct {
	*road
	t      *testing.T
	dice   *rand.Rand
	cars   []*car
	paths  map[[2]*sim.Device]sim.Path
	latest map[string]version
}

func oneOf[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

func (x *trial) boot(c *car) {
	c.restart()
	c.Play(&watchdog{Station: c.Node, t: x.t, maxFrame: c.MaxFrame})
}

func (x *trial) release(files map[string][]byte) {
	versions := x.publish(uint8(x.dice.IntN(3)), files)
	for _, v := range versions {
		x.latest[v.cert.Name] = v
	}
	oneOf(x.dice, x.cars...).load(versions)
}

func (x *trial) step() {
	switch dice, roll := x.dice, x.dice.IntN(80); {
	case roll < 20:
		files := map[string][]byte{}
		for range 1 + dice.IntN(3) {
			files[fmt.Sprint(dice.IntN(10))] = oneOf(dice, nil, []byte{}, make([]byte, 5000), x.noise(dice.IntN(5000)), x.noise(dice.IntN(900_000)))
		}
		x.release(files)
	case roll < 28:
		x.boot(oneOf(dice, x.cars...))
	case roll == 28:
		x.signer, x.versions = must(x.ca.Issue(x.random, "maps", x.signer.Provider().KeySerial+1)), map[string]uint32{}
		files := map[string][]byte{}
		for name, v := range x.latest {
			files[name] = v.content
		}
		delete(files, "")
		x.release(files)
	default:
		a, b := oneOf(dice, x.cars...).Device, oneOf(dice, x.cars...).Device
		path := oneOf(dice, sim.Path{}, sim.Path{}, clean, rough, sim.Path{Rate: 6, Loss: 0.6, Reorder: 0.2})
		if x.paths[[2]*sim.Device{a, b}] = path; dice.IntN(5) > 0 { // else one way only
			x.paths[[2]*sim.Device{b, a}] = path
		}
	}
	x.Run(time.Duration(x.dice.IntN(400)) * time.Millisecond)
}

func TestRandomHistoryConvergesAndFallsQuiet(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			x := &trial{
				road: newRoad(t, seed), t: t, dice: rand.New(rand.NewPCG(seed, 7)),
				paths: map[[2]*sim.Device]sim.Path{}, latest: map[string]version{},
			}
			for range 5 {
				c := x.car("*")
				c.MaxFrame = oneOf(x.dice, 1500, 2000, 2304)
				c.JobTime = oneOf(x.dice, 300*time.Microsecond, 5*time.Millisecond, 60*time.Millisecond)
				x.boot(c)
				x.cars = append(x.cars, c)
			}
			x.Path = func(from, to *sim.Device, _ int) sim.Path { return x.paths[[2]*sim.Device{from, to}] }
			for range 70 {
				x.step()
			}
			x.Path = sim.Everywhere(rough)
			var current []func() bool
			for _, c := range x.cars {
				current = append(current, c.has(slices.Collect(maps.Values(x.latest))))
			}
			x.within(5*time.Second, "convergence", current...)
			x.Run(5 * time.Second)
			air := watch(x.World)
			x.Run(3 * time.Second)
			if other := sum(&air.frames) - air.frames[wire.Beacon]; other > 0 {
				t.Errorf("%d frames besides beacons once all are alike", other)
			}
		})
	}
}
