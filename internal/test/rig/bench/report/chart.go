package report

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// These are the dimensions of the chart, in pixels.
const (
	chartWidth  = 840
	legendRoom  = 40
	panelHeight = 220
	plotTop     = 42 // within a panel
	plotHeight  = 140
	plotLeft    = 50
	barWidth    = 30
)

// colours has a colour for each of Tools. Colour-blind readers can tell them apart.
var colours = []string{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#999999"}

// A group is the bars of one case.
type group struct {
	label  string
	target float64
	of     func(tool string) sample
}

type canvas struct{ strings.Builder }

func (c *canvas) text(x, y float64, anchor, style, text string) {
	fmt.Fprintf(c, `<text x="%.0f" y="%.0f" text-anchor="%s" %s>%s</text>`+"\n", x, y, anchor, style, html.EscapeString(text))
}

func (c *canvas) line(x1, y1, x2, y2 float64, style string) {
	fmt.Fprintf(c, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`+"\n", x1, y1, x2, y2, style)
}

func (c *canvas) box(x, y, width, height float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, colour)
}

const targetStyle = `stroke="#d55e00" stroke-dasharray="4 3"`

// chart draws the steady contacts and the drive-bys as SVG.
func (r *Results) chart() string {
	const height = legendRoom + 3*panelHeight
	var c canvas
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`+"\n",
		chartWidth, height)
	c.box(0, 0, chartWidth, height, "white")
	c.legend()
	for i, contacts := range slices.Collect(slices.Chunk(Contacts, 4)) {
		var groups []group
		for _, contact := range contacts {
			groups = append(groups, group{contact.column(), contact.target().bound, func(tool string) sample {
				return r.sample(Steady, contact.String(), tool, OfLimit)
			}})
		}
		c.panel(i, fmt.Sprintf("Emulated 802.11g, MTU %d: fraction of the channel limit", contacts[0].MTU), groups)
	}
	var groups []group
	for _, site := range siteNames() {
		groups = append(groups, group{site, driveTarget.bound, func(tool string) sample { return r.ofBlind(site, tool) }})
	}
	c.panel(2, "Emulated drive-bys: fraction of what a blind sender delivers", groups)
	return c.String() + "</svg>\n"
}

func (c *canvas) legend() {
	x := float64(plotLeft)
	for i, tool := range Tools {
		c.box(x, 14, 12, 12, colours[i])
		c.text(x+17, 24, "start", "", tool)
		x += 100
	}
	c.line(x, 20, x+24, 20, targetStyle)
	c.text(x+29, 24, "start", "", "target")
	c.line(x+100, 12, x+100, 28, `stroke="black"`)
	c.text(x+107, 24, "start", "", "least to greatest")
}

func (c *canvas) panel(row int, title string, groups []group) {
	top := float64(legendRoom + row*panelHeight)
	y := func(fraction float64) float64 { return top + plotTop + plotHeight*(1-fraction) }
	c.text(plotLeft, top+16, "start", `font-size="14" font-weight="bold"`, title)
	for fraction := 0.0; fraction <= 1; fraction += 0.25 {
		c.line(plotLeft, y(fraction), chartWidth-10, y(fraction), `stroke="#e4e4e4"`)
		c.text(plotLeft-6, y(fraction)+4, "end", `fill="#555"`, fmt.Sprintf("%.0f%%", 100*fraction))
	}
	width := float64(barWidth * len(Tools))
	for i, g := range groups {
		middle := plotLeft + (float64(i)+0.5)*(chartWidth-10-plotLeft)/float64(len(groups))
		c.text(middle, y(0)+18, "middle", "", g.label)
		for j, tool := range Tools {
			if s := g.of(tool); len(s) > 0 {
				x := middle - width/2 + (float64(j)+0.5)*barWidth
				c.box(x-barWidth/2+1, y(s.median()), barWidth-2, y(0)-y(s.median()), colours[j])
				c.line(x, y(slices.Min(s)), x, y(slices.Max(s)), `stroke="black"`)
				c.text(x, y(slices.Max(s))-4, "middle", `font-size="11"`, percent.number(s.median()))
			}
		}
		c.line(middle-width/2-12, y(g.target), middle-width/2+barWidth, y(g.target), targetStyle)
	}
}
