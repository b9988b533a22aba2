package trace

import (
	"fmt"
	"strconv"

	"broadside/internal/base/text"
)

// A location is a file and a line in the input.
type location struct {
	file string
	line int // 0 for the file as a whole
}

func (l location) String() string {
	if l.line == 0 {
		return text.Safe(l.file)
	}
	return fmt.Sprintf("%s, line %d", text.Safe(l.file), l.line)
}

// An inputError is a problem in the input. Its message gives the cause and, on a second line, the
// next step.
type inputError struct {
	at      location
	message string
}

func (e *inputError) Error() string { return e.at.String() + ": " + e.message }

func (l location) errorf(format string, args ...any) error {
	return &inputError{l, fmt.Sprintf(format, args...)}
}

// quote shortens text from a file, and quotes it so that it is safe to print on a terminal.
func quote(s string) string {
	if runes := []rune(s); len(runes) > 60 {
		s = string(runes[:60]) + "…"
	}
	return strconv.QuoteToGraphic(s)
}

// notes collects remarks for the user. Each remark appears once, however many files caused it.
type notes struct {
	order  []string
	counts map[string]*tally // the value is nil for a remark that has no count
}

type tally struct {
	n     int
	first location
}

func (n *notes) add(remark string) {
	if n.counts == nil {
		n.counts = map[string]*tally{}
	}
	if _, ok := n.counts[remark]; !ok {
		n.order = append(n.order, remark)
		n.counts[remark] = nil
	}
}

func (n *notes) count(what string, at location) {
	n.add(what)
	if n.counts[what] == nil {
		n.counts[what] = &tally{first: at}
	}
	n.counts[what].n++
}

func (n *notes) lines() (lines []string) {
	for _, remark := range n.order {
		switch t := n.counts[remark]; {
		case t == nil:
		case t.first.file == "":
			remark = fmt.Sprintf("%s: %d", remark, t.n)
		default:
			remark = fmt.Sprintf("%s: %d (first: %s)", remark, t.n, t.first)
		}
		lines = append(lines, remark)
	}
	return lines
}
