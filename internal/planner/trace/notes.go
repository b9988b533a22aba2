package trace

import (
	"fmt"
	"strconv"

	"broadside/internal/base/text"
)

// A place is where in the input something stands.
type place struct {
	file string
	line int // 0 for the file as a whole
}

func (p place) String() string {
	if p.line == 0 {
		return text.Safe(p.file)
	}
	return fmt.Sprintf("%s, line %d", text.Safe(p.file), p.line)
}

// An inputError gives a cause and, on a second line, the next step.
type inputError struct {
	at      place
	message string
}

func (e *inputError) Error() string { return e.at.String() + ": " + e.message }

func (p place) errorf(format string, args ...any) error {
	return &inputError{p, fmt.Sprintf(format, args...)}
}

// quote makes text from a file short, and safe on a terminal.
func quote(s string) string {
	if runes := []rune(s); len(runes) > 60 {
		s = string(runes[:60]) + "…"
	}
	return strconv.QuoteToGraphic(s)
}

// notes gathers remarks so that each stands once, however many files gave rise to it.
type notes struct {
	order  []string
	counts map[string]*tally // nil for a remark that counts nothing
}

type tally struct {
	n     int
	first place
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

func (n *notes) count(what string, at place) {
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
