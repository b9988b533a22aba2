package trace

import (
	"bufio"
	"time"
)

type role int

const (
	latitude role = iota
	northing
)
const day = 86400

type dateOrder int
type fileDates struct{}

func parseColumns(string) (map[role]string, error)        { return nil, nil }
func parseDateOrder(string) (dateOrder, error)            { return 0, nil }
func parseZone(string) (*time.Location, error)            { return nil, nil }
func (r *reading) settleDates() error                     { return nil }
func (r *reading) commonClock() (bool, error)             { return false, nil }
func (r *reading) readCSV(p *part, _ *bufio.Reader) error { return p.errorf("CSV cannot be read yet") }
func (r *reading) readGPX(p *part, _ *bufio.Reader) error { return p.errorf("GPX cannot be read yet") }
