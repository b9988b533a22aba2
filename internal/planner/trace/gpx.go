package trace

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"broadside/internal/base/text"
)

type gpxPoint struct {
	Lat  string `xml:"lat,attr"`
	Lon  string `xml:"lon,attr"`
	Time string `xml:"time"`
	Fix  string `xml:"fix"`
}

type gpxReader struct {
	*reader
	parsed  *parsedFile
	decoder *xml.Decoder
	tracks  []*Track
	path    []string // the open elements
}

func (r *reader) readGPX(p *parsedFile, in io.Reader) error {
	g := &gpxReader{reader: r, parsed: p, decoder: xml.NewDecoder(in)}
	g.decoder.CharsetReader = func(_ string, in io.Reader) (io.Reader, error) { return in, nil } // already converted to UTF-8
	g.decoder.Strict = false                                                                     // names with a bare "&" are common
	g.decoder.Entity = xml.HTMLEntity
	p.degrees = true
	p.namesLocal = true
	for {
		err := g.next()
		syntax, malformed := errors.AsType[*xml.SyntaxError](err)
		switch {
		case errors.Is(err, io.EOF):
			g.addTracks()
			return nil
		case malformed && strings.Contains(syntax.Msg, "EOF"):
			return p.at(syntax.Line).errorf("the file is cut short\nCopy or export it again")
		case malformed:
			return p.at(syntax.Line).errorf("the XML is broken: %s\nCorrect the line, or export the file again", text.Safe(syntax.Msg))
		case err != nil:
			return err
		}
	}
}

func (g *gpxReader) next() error {
	token, err := g.decoder.Token()
	switch token := token.(type) {
	case xml.StartElement:
		return g.element(token)
	case xml.EndElement:
		g.path = g.path[:len(g.path)-1]
	}
	return err
}

func (g *gpxReader) element(start xml.StartElement) error {
	line, _ := g.decoder.InputPos()
	switch name := strings.Join(g.path, "/") + "/" + start.Name.Local; name {
	case "/gpx", "gpx/trk/trkseg":
	case "gpx/trk":
		g.tracks = append(g.tracks, &Track{})
	case "gpx/trk/name":
		return g.decoder.DecodeElement(&g.tracks[len(g.tracks)-1].Name, &start)
	case "gpx/trk/trkseg/trkpt", "gpx/trk/trkpt":
		var point gpxPoint
		if err := g.decoder.DecodeElement(&point, &start); err != nil {
			return err
		}
		return g.point(point, g.parsed.at(line))
	case "gpx/wpt", "gpx/rte":
		g.notes.count("waypoints and planned routes left out", g.parsed.at(line))
		fallthrough
	default:
		return g.decoder.Skip()
	}
	g.path = append(g.path, start.Name.Local)
	return nil
}

func (g *gpxReader) point(point gpxPoint, at location) error {
	lat, okLat := parseDecimal(point.Lat)
	lon, okLon := parseDecimal(point.Lon)
	when := strings.TrimSpace(point.Time)
	st, okTime := parseTimestamp(when)
	switch {
	case when == "":
		g.notes.count("points left out with no time", at)
	case point.Fix == "none" || isBlank(point.Lat) || isBlank(point.Lon) || okLat && okLon && lat == 0 && lon == 0:
		g.notes.count("points left out with no fix or a 0,0 position", at)
	case !okLat || !okLon || !onEarth(lon, lat):
		return at.errorf("lat=%s lon=%s is not a place in degrees\nCorrect the point, or remove it", quote(point.Lat), quote(point.Lon))
	case !okTime || !st.hasDate || !st.hasClock:
		return at.errorf("cannot read the time %s\nWrite it like 2026-03-04T08:15:00Z", quote(when))
	default:
		if st.zone == "" && g.zone == nil {
			g.notes.add("GPX times that state no zone were read as UTC; --zone says otherwise")
			st.zone = "z"
		}
		return g.addStamped(g.parsed, g.tracks[len(g.tracks)-1], at.line, st, lon, lat)
	}
	return nil
}

// addTracks adds the tracks to the parsed file. A track with no name gets the name of the file. The
// map key is a number, which keeps tracks with the same name apart until it is known whether they
// can be one vehicle.
func (g *gpxReader) addTracks() {
	for i, t := range g.tracks {
		t.Name = cmp.Or(strings.Join(strings.Fields(t.Name), " "), g.parsed.stem())
		g.parsed.tracks[fmt.Sprintf("%09d", i)] = t
	}
}
