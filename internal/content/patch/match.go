package patch

import (
	"cmp"
	"math"
)

// What a copy must span to be worth its step. One that is in line with a recent
// copy costs less, and tends to repeat.
const (
	minInLine = 8
	minJump   = 16
	longCopy  = 128
)

const (
	// Places are compared over this many bytes, and only the best is followed further.
	lookAhead = 1024
	// A run reaches back over no more of the earlier ones than this.
	lookBack = 4096
	// The search speeds up with each such number of bytes that it has missed.
	patience = 8 << 10
	maxSkip  = 127
)

// A run is a stretch of the target that the base has too.
type run struct{ at, from, length int64 }

func (r run) end() int64 { return r.at + r.length }

// Runs of the same shift are in line.
func (r run) shift() int64 { return r.from - r.at }

// A matcher finds the runs of a target, from its start to its end.
type matcher struct {
	target, base *view
	index        *index
	runs         []run // not yet written; in order, and apart
	written      int64 // bytes of the target
	last         run
	long         run   // the last that was long, or in line with the one before
	missed       int64 // bytes passed since a long run, less those in line
}

func (m *matcher) err() error { return cmp.Or(m.target.err, m.base.err) }

// search fills runs, going on from written. It returns how far into the target
// they and the bytes between them reach.
func (m *matcher) search() int64 {
	m.runs = m.runs[:0]
	for at := m.written; at+keySize <= m.target.size && m.base.size > 0 && m.err() == nil; {
		// An odd skip comes into step with the index's stride.
		skip := min(m.missed/patience|1, maxSkip)
		r := m.best(at, skip > 1)
		if r.length == 0 {
			at, m.missed = at+skip, m.missed+skip
			continue
		}
		r.length = sameAfter(m.target, r.at, m.base, r.from, math.MaxInt64)
		m.add(r)
		at = r.end()
		if len(m.runs) == maxSteps {
			return at
		}
	}
	return m.target.size
}

// best returns the run to take at an offset, or an empty one. In a hurry it
// tries one place only and wants a longer run, which bounds the work on a
// target that merely resembles the base.
func (m *matcher) best(at int64, hurry bool) run {
	var best run
	need := int64(minJump)
	if hurry {
		need *= 2
	}
	for _, from := range [...]int64{at + m.long.shift(), at + m.last.shift()} {
		if n := sameAfter(m.target, at, m.base, from, lookAhead); n >= best.length+minInLine {
			best, need = run{at, from, n}, max(need, n+minJump)
		}
	}
	if need > lookAhead {
		return best
	}
	for from := range m.index.places(m.target.from(at)) {
		if n := sameAfter(m.target, at, m.base, from, lookAhead); n >= need {
			best, need = run{at, from, n}, n+1
		}
		if hurry || need > lookAhead {
			break
		}
	}
	return best
}

// add extends a run backwards, over any earlier runs that it makes needless.
func (m *matcher) add(r run) {
	start := r.at - sameBefore(m.target, r.at, m.base, r.from, r.at-max(m.written, m.last.end()-lookBack))
	for len(m.runs) > 0 && m.runs[len(m.runs)-1].at+minInLine > start {
		m.runs = m.runs[:len(m.runs)-1]
	}
	if len(m.runs) > 0 {
		start = max(start, m.runs[len(m.runs)-1].end())
	}
	r = run{start, r.from - (r.at - start), r.end() - start}
	m.runs = append(m.runs, r)
	switch {
	case r.length >= longCopy:
		m.long, m.missed = r, 0
	case r.shift() == m.last.shift() || r.shift() == m.long.shift():
		m.long, m.missed = r, max(0, m.missed-r.length)
	default:
		m.missed += r.length
	}
	m.last = r
}
