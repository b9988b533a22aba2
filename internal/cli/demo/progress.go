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

// progressLines draws the road around car B, and a bar of what B has received.
func (c *contact) progressLines(r node.Report) []string {
	const middle = barWidth / 2
	road := []byte(strings.Repeat(".", barWidth))
	link := "no signal"
	road[middle] = c.b.name[0]
	if path := c.path(); path.Rate > 0 {
		position := c.position()
		cells := math.Copysign(max(1, math.Round(math.Abs(position)*middle/maxRange)), position)
		road[middle+int(cells)] = c.other.name[0]
		link = fmt.Sprintf("%3.0f m, %2.0f Mbit/s, %2.0f%% lost", math.Abs(position), path.Rate, 100*path.Loss)
	}
	got := c.received(r)
	return []string{
		fmt.Sprintf("    %s  %.1f s: %s", road, (c.world.Now() - c.began).Seconds(), link),
		fmt.Sprintf("   %s %s of %s, %d of %s", screen.Bar(barWidth, got, c.payload.sent), text.Bytes(got), text.Bytes(c.payload.sent),
			r.Counters.FilesInstalled, text.Count(c.payload.files, "file")),
	}
}
