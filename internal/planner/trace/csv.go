package trace

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/runes"
)

const (
	titleRows  = 50  // the header must be within this many rows from the top
	sampleRows = 100 // how many rows below the header are used to detect the columns
)

var (
	separatorLine = regexp.MustCompile(`(?i)^"?sep=([,;|\t:^~ ])`)
	oddCharacters = strings.NewReplacer("\u00a0", " ", "\u202f", " ", "\u2009", " ", "\u2212", "-", "\u2013", "-",
		"\ufeff", "", "\u200b", "", "\u200e", "", "\u200f", "")
)

func newRows(in io.Reader, separator rune) *csv.Reader {
	rows := csv.NewReader(in)
	rows.Comma, rows.FieldsPerRecord, rows.LazyQuotes = separator, -1, true
	rows.TrimLeadingSpace = separator != '\t'
	return rows
}

// cleanCells removes the padding, quoting and special characters that spreadsheets add to values.
func cleanCells(row []string) []string {
	for i, cell := range row {
		if strings.ContainsFunc(cell, func(c rune) bool { return c > '~' }) {
			cell = oddCharacters.Replace(cell)
		}
		cell = strings.TrimSpace(strings.TrimRight(cell, "\x00")) // fixed-width exports pad with zero bytes or spaces
		if strings.HasPrefix(cell, `="`) {
			cell = strings.TrimSuffix(cell[2:], `"`)
		} else if strings.HasPrefix(cell, "'") {
			cell = strings.TrimSuffix(cell[1:], "'")
		}
		row[i] = cell
	}
	return row
}

func (r *reader) readCSV(p *parsedFile, in *bufio.Reader) error {
	head, err := peek(in)
	if err != nil {
		return err
	}
	if bytes.Count(head, []byte("\r")) > 2*bytes.Count(head, []byte("\n"))+1 || !bytes.Contains(head, []byte("\n")) {
		in = decoded(in, runes.Map(returnToNewline))
		if head, err = peek(in); err != nil {
			return err
		}
	}
	l, separator, err := r.findHeader(p, head)
	if err != nil {
		return err
	}
	t := newTable(r, p, l, separator)
	rows := newRows(in, separator)
	rows.ReuseRecord = true
	for {
		row, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return t.finish()
		} else if err != nil {
			return err
		}
		line, _ := rows.FieldPos(0)
		if err := t.row(cleanCells(row), line); err != nil {
			return err
		}
	}
}

func returnToNewline(c rune) rune {
	if c == '\r' {
		return '\n'
	}
	return c
}

func firstRows(head []byte, separator rune) (rows [][]string, lines []int) {
	in := newRows(bytes.NewReader(head), separator)
	for len(rows) < titleRows+sampleRows {
		row, err := in.Read()
		if err != nil {
			break
		}
		line, _ := in.FieldPos(0)
		rows = append(rows, cleanCells(row))
		lines = append(lines, line)
	}
	return rows, lines
}

// findHeader tries each separator on the first rows, until it finds a row whose headings name a
// time and a position.
func (r *reader) findHeader(p *parsedFile, head []byte) (*layout, rune, error) {
	separators := ",;\t|"
	if m := separatorLine.FindSubmatch(head); m != nil {
		separators = string(m[1])
	}
	// The row that looks most like a header is used for the error message.
	nearest := &layout{at: p.location}
	lack := "a header"
	best := 0
	for _, separator := range separators {
		rows, lines := firstRows(head, separator)
		for i, row := range rows[:min(len(rows), titleRows)] {
			if len(row) < 2 || len(row) > 2000 {
				continue
			}
			l := newLayout(row, rows[i+1:], p.at(lines[i]))
			lacking, err := l.assign(r.columns)
			if lacking == "" {
				return l.orHeaderless(row), separator, err
			}
			if score := l.headerScore(); score > best {
				nearest, lack, best = l, lacking, score
			}
		}
	}
	return nil, 0, nearest.missingColumnError(lack)
}

func newLayout(row []string, below [][]string, at location) *layout {
	l := &layout{sample: below, at: at}
	for _, cell := range row {
		l.header = append(l.header, newHeading(cell))
	}
	return l
}

// orHeaderless handles a file with no header, in which the row that matched --columns is already
// data. It then names the columns by their numbers.
func (l *layout) orHeaderless(row []string) *layout {
	_, isStamp := parseTimestamp(l.cell(row, clock))
	if _, isNumber := parseNumber(l.cell(row, clock), '.'); isStamp || isNumber {
		l.at.line--
		l.sample = slices.Concat([][]string{row}, l.sample)
		for i := range l.header {
			l.header[i] = heading{text: strconv.Itoa(i + 1)}
		}
	}
	return l
}

// headerScore says how much a row looks like a header. A higher score is a better match.
func (l *layout) headerScore() (score int) {
	for _, h := range l.header {
		if slices.ContainsFunc(roles, func(r role) bool { return h.rank(r) >= 0 }) {
			score += 100
		}
		if h.text != "" {
			score++
		}
	}
	return score
}

func (l *layout) missingColumnError(what string) error {
	if l.header == nil {
		return l.at.errorf("no row has columns separated by commas, semicolons, tabs or bars\nExport the trace as CSV, GPX or SUMO floating-car XML")
	}
	var names []string
	for _, h := range l.header[:min(len(l.header), 20)] {
		names = append(names, quote(h.text))
	}
	return l.at.errorf("cannot find %s among the headings %s\nGive the columns by name or number, as in --columns vehicle=1,time=2,lat=3,lon=4",
		what, strings.Join(names, ", "))
}
