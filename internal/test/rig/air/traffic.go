package air

import (
	"encoding/json"
	"fmt"
	"time"
)

// These are the names of the hub's counters for all traffic. Each port also has a counter of its own.
const (
	unicastCounter   = "unicast"
	broadcastCounter = "broadcast"
)

// Traffic is what all devices have spent airtime on, whether or not anyone received it.
type Traffic struct {
	Unicast   Count
	Broadcast Count // includes multicast
}

// Traffic returns the total traffic since the rig was built.
func (a *Air) Traffic() (Traffic, error) {
	counts, err := a.counters()
	return Traffic{counts[unicastCounter], counts[broadcastCounter]}, err
}

// Since returns the traffic after an earlier reading.
func (t Traffic) Since(earlier Traffic) Traffic {
	less := func(x, y Count) Count { return Count{x.Frames - y.Frames, x.Bytes - y.Bytes} }
	return Traffic{less(t.Unicast, earlier.Unicast), less(t.Broadcast, earlier.Broadcast)}
}

// Bytes returns the payload of all the frames.
func (t Traffic) Bytes() int64 { return t.Unicast.Bytes + t.Broadcast.Bytes }

// Airtime returns what the frames cost at these rates, in Mbit/s.
func (t Traffic) Airtime(rate, broadcastRate float64) time.Duration {
	sum := airtimeMicros(frameMicros, rate, t.Unicast) + airtimeMicros(broadcastMicros, broadcastRate, t.Broadcast)
	return time.Duration(sum * float64(time.Microsecond))
}

func (a *Air) counters() (map[string]Count, error) {
	out, err := a.medium.run(nil, "nft", "--json", "list", "counters", "table", "bridge", "air")
	if err != nil {
		return nil, err
	}
	type counter struct {
		Name string
		Count
	}
	var listing struct{ Nftables []struct{ Counter *counter } }
	if err := json.Unmarshal([]byte(out), &listing); err != nil {
		return nil, fmt.Errorf("air: read nft's counters: %w", err)
	}
	counts := map[string]Count{}
	for _, object := range listing.Nftables {
		if c := object.Counter; c != nil {
			counts[c.Name] = c.Count
		}
	}
	if len(counts) == 0 {
		return nil, fmt.Errorf("air: nft listed no counter: %s", out)
	}
	return counts, nil
}
