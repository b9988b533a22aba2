package fleet

import (
	"time"

	"broadside/internal/node/sim"
)

// An event is something that can happen to the fleet. Its weight is its relative frequency.
type event struct {
	weight int
	apply  func(*fleet)
}

var events = []event{
	{90, (*fleet).meet},
	{24, func(f *fleet) { f.anyProvider().edit() }},
	{14, func(f *fleet) { f.anyCar().importFrom(f.repoDir()) }},
	{4, (*fleet).importOldCopy},
	{3, (*fleet).copyRepository},
	{2, (*fleet).trim},
	{3, func(f *fleet) { f.anyProvider().replaceKey() }},
	{2, func(f *fleet) { f.anyProvider().revoke() }},
	{1, func(f *fleet) { f.anyProvider().loseRepository() }},
	{3, func(f *fleet) { f.thief.forge(f.anyProvider()) }},
	{18, func(f *fleet) { f.anyCar().restart() }},
	{12, func(f *fleet) { oneOf(f, f.cars[1:]...).changeSubscriptions() }},
	{4, func(f *fleet) { f.anyCar().Stall(f.upTo(2 * time.Second)) }},
}

func (f *fleet) step() {
	var total int
	for _, e := range events {
		total += e.weight
	}
	draw := f.random.IntN(total)
	for _, e := range events {
		draw -= e.weight
		if draw < 0 {
			e.apply(f)
			break
		}
	}
	f.Run(f.upTo(oneOf(f, 20*time.Millisecond, 200*time.Millisecond, 600*time.Millisecond)))
}

func (f *fleet) upTo(limit time.Duration) time.Duration {
	return time.Duration(f.random.Int64N(int64(limit)))
}

func (f *fleet) anyProvider() *provider { return oneOf(f, f.providers...) }

// anyCar returns a random car. It prefers one that is in a contact, where more can go wrong.
func (f *fleet) anyCar() *car {
	for range 3 {
		c := oneOf(f, f.cars...)
		if c.busyUntil > f.Now() {
			return c
		}
	}
	return oneOf(f, f.cars...)
}

// A contact is the radio path from one device to another, in that direction only, until a given time.
type contact struct {
	sim.Path
	until time.Duration
}

var (
	clean = sim.Path{Rate: sim.FullRate}
	fair  = sim.Path{Rate: 36, Loss: 0.05, BroadcastLoss: 0.1}
	rough = sim.Path{Rate: sim.FullRate, Loss: 0.3, Duplicate: 0.05, Reorder: 0.05}
	faint = sim.Path{Rate: 6, Loss: 0.6, Reorder: 0.2}
)

func (f *fleet) path(from, to *sim.Device, _ int) sim.Path {
	if c := f.contacts[[2]*sim.Device{from, to}]; f.Now() < c.until {
		return c.Path
	}
	return sim.Path{}
}

// meet brings a pair, a group or a crowd into range. Some devices hear others in one direction only.
func (f *fleet) meet() {
	size := oneOf(f, 2, 2, 2, 2, 3, 3, 4, 6)
	if f.chance(40) {
		size = 15
	}
	length := f.upTo(oneOf(f, 300*time.Millisecond, time.Second, 5*time.Second))
	path := oneOf(f, clean, clean, fair, rough, faint)
	members := f.random.Perm(len(f.cars))[:size]
	var devices []*sim.Device
	for _, i := range members {
		devices = append(devices, f.cars[i].Device)
		f.cars[i].busyUntil = f.Now() + length
	}
	withThief := false
	if f.thief.Node != nil {
		withThief = f.chance(5)
	}
	if withThief {
		devices = append(devices, f.thief.Device)
	}
	f.note("cars %v meet for %s on %+v; thief: %t", members, length, path, withThief)
	for _, from := range devices {
		for _, to := range devices {
			if !f.chance(20) {
				f.contacts[[2]*sim.Device{from, to}] = contact{path, f.Now() + length}
			}
		}
	}
}
