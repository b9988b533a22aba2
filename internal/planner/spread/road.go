package spread

import (
	"cmp"
	"math"
	"slices"

	"broadside/internal/planner/trace"
)

// A Point is in the trace's metres.
type Point struct {
	X float32 `json:"x"`
	Y float32 `json:"y"`
}

// A trip is a run of fixes with no gap. Between trips the device is off.
type trip struct {
	device int32
	fixes  []trace.Fix
}

// A driver is a trip under way. It has copies of the fixes on either side of now, so that
// a second's work goes through memory in order.
type driver struct {
	device   int32
	from, to trace.Fix
	ahead    []trace.Fix
}

// moveTo reports whether the trip lasts until now.
func (d *driver) moveTo(now float64) bool {
	for d.to.Time < now && len(d.ahead) > 0 {
		d.from, d.to, d.ahead = d.to, d.ahead[0], d.ahead[1:]
	}
	return d.to.Time >= now
}

// tripsOf returns all the trips by their start, with each vehicle's number for its device.
func tripsOf(t *trace.Trace, maxGap float64) (all []trip) {
	for vehicle, track := range t.Tracks {
		for fixes := track.Fixes; len(fixes) > 0; {
			n := 1
			for n < len(fixes) && fixes[n].Time-fixes[n-1].Time <= maxGap {
				n++
			}
			all, fixes = append(all, trip{int32(vehicle), fixes[:n]}), fixes[n:]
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

// A road moves devices along their trips, and finds the pairs among them. Its work for
// each second is in proportion to the devices that are on, and to the pairs.
type road struct {
	reach    float32
	waiting  []trip // by their start
	driving  []driver
	stations []int32
	places   []Point // by device
	pairs    []pair

	// A hash table of square cells, each as wide as the range.
	heads   []int32 // into members, from 1
	members []member
}

type cell struct{ x, y int32 }

type member struct {
	cell
	Point
	device, next int32
}

// nextTime returns the first whole second from now at which any vehicle may be on.
func (r *road) nextTime(now float64) float64 {
	switch {
	case len(r.driving) > 0:
		return now
	case len(r.waiting) > 0:
		return max(now, math.Ceil(r.waiting[0].fixes[0].Time))
	}
	return math.Inf(1)
}

func (r *road) advance(now float64) {
	for len(r.waiting) > 0 && r.waiting[0].fixes[0].Time <= now {
		t := r.waiting[0]
		r.driving, r.waiting = append(r.driving, driver{t.device, t.fixes[0], t.fixes[0], t.fixes[1:]}), r.waiting[1:]
	}
	on := r.driving[:0]
	for _, d := range r.driving {
		if d.moveTo(now) {
			on = append(on, d)
		}
	}
	r.driving = on
	size := 64
	for size < 2*(len(r.driving)+len(r.stations)) {
		size *= 2
	}
	r.heads, r.members, r.pairs = slices.Grow(r.heads[:0], size)[:size], r.members[:0], r.pairs[:0]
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

// place pairs a device with those that were placed before it.
func (r *road) place(device int32, p Point) {
	home := cellOf(p, r.reach)
	for y := home.y - 1; y <= home.y+1; y++ {
		for x := home.x - 1; x <= home.x+1; x++ {
			for i := *r.head(cell{x, y}); i != 0; i = r.members[i-1].next {
				m := &r.members[i-1]
				if dx, dy := (m.X-p.X)/r.reach, (m.Y-p.Y)/r.reach; m.cell == (cell{x, y}) && dx*dx+dy*dy <= 1 {
					r.pairs = append(r.pairs, pair{m.device, device, linkAt(dx*dx + dy*dy)})
				}
			}
		}
	}
	r.places[device], r.members = p, append(r.members, member{home, p, device, *r.head(home)})
	*r.head(home) = int32(len(r.members))
}
