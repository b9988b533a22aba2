package trace

import (
	"bufio"
	"bytes"
	"errors"
	"html"
	"io"
	"math"
	"strconv"
	"strings"
)

// A sumoReader scans floating-car XML tag by tag. encoding/xml is many times too slow for it.
type sumoReader struct {
	*reading
	part *part
	in   *bufio.Reader
	line int
	long []byte // a tag that took more than one read

	open, inStep bool
	now          float64
	// The distance that vehicles moved in the file's units, and in metres by their speeds.
	moved, driven float64
}

func (r *reading) readSUMO(p *part, in *bufio.Reader) error {
	s := &sumoReader{reading: r, part: p, in: in, line: 1}
	for {
		tag, err := s.nextTag()
		switch {
		case errors.Is(err, io.EOF) && !s.open:
			return s.settleUnits()
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return s.errorf("the file is cut short after %g s of the simulation\nCopy it again, or let sumo finish writing it", s.now)
		case errors.Is(err, bufio.ErrBufferFull):
			return s.errorf("a tag or comment does not end\nExport the file again with sumo --fcd-output")
		case err != nil:
			return err
		}
		if err := s.element(tag); err != nil {
			return err
		}
	}
}

func (s *sumoReader) errorf(format string, args ...any) error {
	return s.part.at(s.line).errorf(format, args...)
}

func (s *sumoReader) piece() ([]byte, error) {
	b, err := s.in.ReadSlice('>')
	s.line += bytes.Count(b, []byte{'\n'})
	return b, err
}

// nextTag returns a tag from after its "<" up to and with its ">". It lasts until the next call.
func (s *sumoReader) nextTag() ([]byte, error) {
	b, err := s.piece()
	_, tag, _ := bytes.Cut(b, []byte{'<'})
	if err != nil || complete(tag) {
		return tag, err
	}
	s.long = append(s.long[:0], tag...)
	for pieces := 0; !complete(s.long); pieces++ {
		if len(s.long) > window || pieces > 2000 {
			return nil, bufio.ErrBufferFull
		}
		if b, err = s.piece(); err != nil {
			return nil, err
		}
		s.long = append(s.long, b...)
	}
	return s.long, nil
}

// complete reports whether the last ">" ends the tag, and is not in a comment or a value.
func complete(tag []byte) bool {
	if bytes.HasPrefix(tag, []byte("!--")) {
		return bytes.HasSuffix(tag, []byte("-->"))
	}
	if bytes.IndexByte(tag, '\'') < 0 {
		return bytes.Count(tag, []byte{'"'})%2 == 0
	}
	for name, _, rest := attribute(tag); name != nil; name, _, rest = attribute(tag) {
		tag = rest
	}
	return !bytes.ContainsAny(tag, `"'`)
}

// attribute splits off the first name="value". The name is nil if there is none.
func attribute(tag []byte) (name, value, rest []byte) {
	for i, c := range tag {
		if c != '"' && c != '\'' {
			continue
		}
		length := bytes.IndexByte(tag[i+1:], c)
		if length < 0 {
			break
		}
		start, end := 0, i
		for end > 0 && (tag[end-1] <= ' ' || tag[end-1] == '=') {
			end--
		}
		for start < end && tag[start] <= ' ' {
			start++
		}
		return tag[start:end], tag[i+1 : i+1+length], tag[i+2+length:]
	}
	return nil, nil, nil
}

func lookUp(attributes []byte, wanted string) []byte {
	for name, value, rest := attribute(attributes); name != nil; name, value, rest = attribute(rest) {
		if string(name) == wanted {
			return value
		}
	}
	return nil
}

func (s *sumoReader) element(tag []byte) error {
	end := 0
	for end < len(tag) && tag[end] > ' ' && tag[end] != '>' && (end == 0 || tag[end] != '/') {
		end++
	}
	switch attributes := tag[end:]; string(tag[:end]) {
	case "vehicle":
		return s.vehicle(attributes)
	case "timestep":
		value := string(lookUp(attributes, "time"))
		s.now, s.inStep = sumoTime(value)
		if !s.inStep {
			return s.errorf("the time %s is neither seconds nor hours:minutes:seconds\nExport the file again with sumo --fcd-output", quote(value))
		}
	case "/timestep":
		s.inStep = false
	case "person", "container":
		s.notes.count("positions of persons and containers left out", place{})
	case "fcd-export":
		s.open = !bytes.HasSuffix(tag, []byte("/>"))
	case "/fcd-export":
		s.open = false
	}
	return nil
}

func (s *sumoReader) vehicle(attributes []byte) error {
	var id, rawX, rawY []byte
	for rest := attributes; rest != nil && (id == nil || rawX == nil || rawY == nil); {
		var name, value []byte
		name, value, rest = attribute(rest)
		switch string(name) {
		case "id":
			id = value
		case "x":
			rawX = value
		case "y":
			rawY = value
		}
	}
	x, okX := finite(string(rawX))
	y, okY := finite(string(rawY))
	switch {
	case !s.inStep:
		return s.errorf("a vehicle stands outside any timestep\nExport the file again with sumo --fcd-output")
	case len(id) == 0 || rawX == nil || rawY == nil:
		return s.errorf("a vehicle lacks its id, x or y\nExport the file again with x and y among sumo's --fcd-output.attributes")
	case !okX || !okY || max(math.Abs(x), math.Abs(y)) > farthest:
		return s.errorf("x=%s y=%s is not a position\nMend the line, or export the file again", quote(string(rawX)), quote(string(rawY)))
	}
	t := s.part.tracks[string(id)]
	if t == nil {
		t = s.part.track(html.UnescapeString(string(id)))
	}
	s.part.add(t, s.now, x, y)
	s.part.dates.see(undated, s.line)
	if n := len(t.Fixes); !s.part.pastDegrees && n > 1 {
		if speed, ok := finite(string(lookUp(attributes, "speed"))); ok {
			s.moved += apart(t.Fixes[n-2], t.Fixes[n-1])
			s.driven += speed * (s.now - t.Fixes[n-2].Time)
		}
	}
	return nil
}

// settleUnits goes by the data. The file's header cannot tell: sumo takes --fcd-output.geo and
// still writes metres if the network has no projection.
func (s *sumoReader) settleUnits() error {
	p := s.part
	switch {
	case s.columns[latitude] != "" && p.pastDegrees:
		return p.errorf("x and y are too large for degrees\nLeave lat and lon out of --columns")
	case s.columns[latitude] != "":
		p.degrees = true
	case p.pastDegrees || p.fixes == 0 || s.columns[northing] != "":
	case s.driven > 0:
		p.degrees = s.moved < s.driven/1000
		if p.degrees {
			s.notes.add("x and y were read as longitude and latitude, which fits the vehicles' speeds")
		}
	default:
		return p.errorf("x and y could be metres or degrees, and there are no speeds to tell by\n" +
			"Give --columns x=x,y=y for metres, or --columns lon=x,lat=y for degrees")
	}
	return nil
}

// sumoTime reads seconds, or [days:]hours:minutes:seconds.
func sumoTime(s string) (seconds float64, ok bool) {
	fields := strings.Split(s, ":")
	if len(fields) == 2 || len(fields) > 4 {
		return 0, false
	}
	for i, field := range fields {
		n, ok := finite(field)
		if !ok {
			return 0, false
		}
		seconds += n * []float64{1, 60, 3600, day}[len(fields)-1-i]
	}
	return seconds, math.Abs(seconds) < 1e10
}

func finite(s string) (float64, bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(s), 64)
	return n, err == nil && !math.IsNaN(n) && !math.IsInf(n, 0)
}
