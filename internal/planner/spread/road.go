package spread

import (
	"cmp"
	"math"
	"slices"

	"broadside/internal/planner/trace"
)

// A Point is a position in the trace's coordinates, in metres.
type Point struct {
	X float32 `json:"x"`
	Y float32 `json:"y"`
}

// A trip is a sequence of fixes with no gap. The device is off between trips.
type trip struct {
	device int32
	fixes  []trace.Fix
}

// An activeTrip is a trip in progress. It has copies of the fixes before and after the current
// time, so that each step of the simulation reads memory sequentially.
type activeTrip struct {
	device   int32
	from, to trace.Fix
	ahead    []trace.Fix
}

// moveTo advances the trip to the time now. It reports whether the trip is still in progress.
func (a *activeTrip) moveTo(now float64) bool {
	for a.to.Time < now && len(a.ahead) > 0 {
		a.from, a.to, a.ahead = a.to, a.ahead[0], a.ahead[1:]
	}
	return a.to.Time >= now
}

// tripsOf returns all trips, sorted by start time. The device of each trip is the number of its
// vehicle.
func tripsOf(t *trace.Trace, maxGap float64) (all []trip) {
	for vehicle, track := range t.Tracks {
		for fixes := track.Fixes; len(fixes) > 0; {
			n := 1
			for n < len(fixes) && fixes[n].Time-fixes[n-1].Time <= maxGap {
				n++
			}
			all = append(all, trip{int32(vehicle), fixes[:n]})
			fixes = fixes[n:]
		}
	}
	slices.SortStableFunc(all, func(a, b trip) int { return cmp.Compare(a.fixes[0].Time, b.fixes[0].Time) })
	return all
}

// A pair is two devices in range of each other.
type pair struct {
	a, b int32
	link link
}

// A road moves devices along their trips, and finds the pairs that are in range of each other. The
// work for each second is proportional to the number of devices that are on, plus the number of
// pairs.
type road struct {
	radioRange float32
	waiting    []trip // trips that have not started, sorted by start time
	driving    []activeTrip
	stations   []int32
	places     []Point // the position of each device
	pairs      []pair

	// These fields form a hash table of square cells. Each cell is as wide as the radio's range.
	heads   []int32 // for each bucket, an index into members plus 1; 0 if it is empty
	members []member
}

type cell struct{ x, y int32 }

type member struct {
	cell
	Point
	device, next int32
}

// nextTime returns the first whole second, at or after now, in which any vehicle may be on.
func (r *road) nextTime(now float64) float64 {
	switch {
	case len(r.driving) > 0:
		return now
	case len(r.waiting) > 0:
		return max(now, math.Ceil(r.waiting[0].fixes[0].Time))
	}
	return math.Inf(1)
}

// advance moves all devices to their positions at the time now, and updates r.pairs.
func (r *road) advance(now float64) {
	for len(r.waiting) > 0 && r.waiting[0].fixes[0].Time <= now {
		t := r.waiting[0]
		r.driving = append(r.driving, activeTrip{t.device, t.fixes[0], t.fixes[0], t.fixes[1:]})
		r.waiting = r.waiting[1:]
	}
	on := r.driving[:0]
	for _, d := range r.driving {
		inProgress := d.moveTo(now)
		if inProgress {
			on = append(on, d)
		}
	}
	r.driving = on
	size := 64
	for size < 2*(len(r.driving)+len(r.stations)) {
		size *= 2
	}
	r.heads = slices.Grow(r.heads[:0], size)[:size]
	r.members = r.members[:0]
	r.pairs = r.pairs[:0]
	clear(r.heads)
	for _, station := range r.stations {
		r.place(station, r.places[station])
	}
	for i := range r.driving {
		d := &r.driving[i]
		at := d.to
		if at.Time > now {
			at = d.from.Towards(d.to, now)
		}
		r.place(d.device, Point{at.X, at.Y})
	}
}

func cellOf(p Point, width float32) cell {
	return cell{int32(math.Floor(float64(p.X / width))), int32(math.Floor(float64(p.Y / width)))}
}

func (r *road) head(c cell) *int32 {
	return &r.heads[(uint32(c.x)+uint32(c.y)*0x9E3779B1>>7)&uint32(len(r.heads)-1)]
}

// place adds a device to the hash table, and pairs it with each device in range that was added
// before it.
func (r *road) place(device int32, p Point) {
	home := cellOf(p, r.radioRange)
	for y := home.y - 1; y <= home.y+1; y++ {
		for x := home.x - 1; x <= home.x+1; x++ {
			for i := *r.head(cell{x, y}); i != 0; i = r.members[i-1].next {
				m := &r.members[i-1]
				if dx, dy := (m.X-p.X)/r.radioRange, (m.Y-p.Y)/r.radioRange; m.cell == (cell{x, y}) && dx*dx+dy*dy <= 1 {
					r.pairs = append(r.pairs, pair{m.device, device, linkAt(dx*dx + dy*dy)})
				}
			}
		}
	}
	r.places[device] = p
	r.members = append(r.members, member{home, p, device, *r.head(home)})
	*r.head(home) = int32(len(r.members))
}
