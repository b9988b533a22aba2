package demo

import (
	"fmt"
	"math"
	"strings"

	"broadside/internal/base/text"
	"broadside/internal/cli/screen"
	"broadside/internal/node"
)

const barWidth = 33

func (d *demo) showTask(what string, done, total uint64) {
	d.screen.Draw(func() []string {
		return []string{fmt.Sprintf("   %s %s, %s", screen.Bar(barWidth, done, total), what, text.Bytes(total))}
	})
}

// picture shows the road around B, and what B has.
func (c *contact) picture(r node.Report) []string {
	const middle = barWidth / 2
	road, link := []byte(strings.Repeat(".", barWidth)), "no signal"
	road[middle] = c.b.name[0]
	if path, place := c.path(), c.place(); path.Rate > 0 {
		cells := math.Copysign(max(1, math.Round(math.Abs(place)*middle/maxRange)), place)
		road[middle+int(cells)] = c.other.name[0]
		link = fmt.Sprintf("%3.0f m, %2.0f Mbit/s, %2.0f%% lost", math.Abs(place), path.Rate, 100*path.Loss)
	}
	got := c.received(r)
	return []string{
		fmt.Sprintf("    %s  %.1f s: %s", road, (c.world.Now() - c.began).Seconds(), link),
		fmt.Sprintf("   %s %s of %s, %d of %s", screen.Bar(barWidth, got, c.cargo.sent), text.Bytes(got), text.Bytes(c.cargo.sent),
			r.Counters.FilesInstalled, text.Count(c.cargo.files, "file")),
	}
}
