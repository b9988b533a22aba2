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

// A sumoReader scans SUMO floating-car XML tag by tag. It does not use encoding/xml, which is many
// times too slow for these files.
type sumoReader struct {
	*reader
	parsed *parsedFile
	in     *bufio.Reader
	line   int
	long   []byte // the buffer for a tag that needs more than one read

	open, inStep bool // whether the reader is inside <fcd-export>, and inside <timestep>
	now          float64
	// moved is the total distance that vehicles moved, in the file's units. driven is the same
	// distance in metres, computed from their speeds.
	moved, driven float64
}

func (r *reader) readSUMO(p *parsedFile, in *bufio.Reader) error {
	s := &sumoReader{reader: r, parsed: p, in: in, line: 1}
	for {
		tag, err := s.nextTag()
		switch {
		case errors.Is(err, io.EOF) && !s.open:
			return s.resolveUnits()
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
	return s.parsed.at(s.line).errorf(format, args...)
}

func (s *sumoReader) readToBracket() ([]byte, error) {
	b, err := s.in.ReadSlice('>')
	s.line += bytes.Count(b, []byte{'\n'})
	return b, err
}

// nextTag returns the next tag, without its "<" but with its ">". The result is valid until the
// next call.
func (s *sumoReader) nextTag() ([]byte, error) {
	b, err := s.readToBracket()
	_, tag, _ := bytes.Cut(b, []byte{'<'})
	if err != nil || isCompleteTag(tag) {
		return tag, err
	}
	s.long = append(s.long[:0], tag...)
	for pieces := 0; !isCompleteTag(s.long); pieces++ {
		if len(s.long) > peekSize || pieces > 2000 {
			return nil, bufio.ErrBufferFull
		}
		if b, err = s.readToBracket(); err != nil {
			return nil, err
		}
		s.long = append(s.long, b...)
	}
	return s.long, nil
}

// isCompleteTag reports whether the last ">" really ends the tag, and is not inside a comment or a
// value.
func isCompleteTag(tag []byte) bool {
	if bytes.HasPrefix(tag, []byte("!--")) {
		return bytes.HasSuffix(tag, []byte("-->"))
	}
	if bytes.IndexByte(tag, '\'') < 0 {
		return bytes.Count(tag, []byte{'"'})%2 == 0
	}
	for name, _, rest := cutAttribute(tag); name != nil; name, _, rest = cutAttribute(tag) {
		tag = rest
	}
	return !bytes.ContainsAny(tag, `"'`)
}

// cutAttribute returns the first name="value" in tag, and the rest of the tag. name is nil if there
// is no attribute.
func cutAttribute(tag []byte) (name, value, rest []byte) {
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

func attributeValue(attributes []byte, wanted string) []byte {
	for name, value, rest := cutAttribute(attributes); name != nil; name, value, rest = cutAttribute(rest) {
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
		value := string(attributeValue(attributes, "time"))
		s.now, s.inStep = parseSUMOTime(value)
		if !s.inStep {
			return s.errorf("the time %s is neither seconds nor hours:minutes:seconds\nExport the file again with sumo --fcd-output", quote(value))
		}
	case "/timestep":
		s.inStep = false
	case "person", "container":
		s.notes.count("positions of persons and containers left out", location{})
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
		name, value, rest = cutAttribute(rest)
		switch string(name) {
		case "id":
			id = value
		case "x":
			rawX = value
		case "y":
			rawY = value
		}
	}
	x, okX := parseFinite(string(rawX))
	y, okY := parseFinite(string(rawY))
	switch {
	case !s.inStep:
		return s.errorf("a vehicle is outside any timestep\nExport the file again with sumo --fcd-output")
	case len(id) == 0 || rawX == nil || rawY == nil:
		return s.errorf("a vehicle lacks its id, x or y\nExport the file again with x and y among sumo's --fcd-output.attributes")
	case !okX || !okY || max(math.Abs(x), math.Abs(y)) > maxCoordinate:
		return s.errorf("x=%s y=%s is not a position\nCorrect the line, or export the file again", quote(string(rawX)), quote(string(rawY)))
	}
	t := s.parsed.tracks[string(id)]
	if t == nil {
		t = s.parsed.track(html.UnescapeString(string(id)))
	}
	s.parsed.add(t, s.now, x, y)
	s.parsed.dates.recordKind(undated, s.line)
	if n := len(t.Fixes); !s.parsed.exceedsDegrees && n > 1 {
		if speed, ok := parseFinite(string(attributeValue(attributes, "speed"))); ok {
			s.moved += distance(t.Fixes[n-2], t.Fixes[n-1])
			s.driven += speed * (s.now - t.Fixes[n-2].Time)
		}
	}
	return nil
}

// resolveUnits decides from the data whether x and y are metres or degrees. The file's header is
// not reliable: sumo accepts --fcd-output.geo and still writes metres if the network has no
// projection.
func (s *sumoReader) resolveUnits() error {
	p := s.parsed
	switch {
	case s.columns[latitude] != "" && p.exceedsDegrees:
		return p.errorf("x and y are too large for degrees\nLeave lat and lon out of --columns")
	case s.columns[latitude] != "":
		p.degrees = true
	case p.exceedsDegrees || p.fixes == 0 || s.columns[northing] != "":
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

// parseSUMOTime parses seconds, or [days:]hours:minutes:seconds.
func parseSUMOTime(s string) (seconds float64, ok bool) {
	fields := strings.Split(s, ":")
	if len(fields) == 2 || len(fields) > 4 {
		return 0, false
	}
	for i, field := range fields {
		n, ok := parseFinite(field)
		if !ok {
			return 0, false
		}
		seconds += n * []float64{1, 60, 3600, day}[len(fields)-1-i]
	}
	return seconds, math.Abs(seconds) < 1e10
}

func parseFinite(s string) (float64, bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(s), 64)
	return n, err == nil && !math.IsNaN(n) && !math.IsInf(n, 0)
}
