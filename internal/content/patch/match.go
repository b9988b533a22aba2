package patch

import (
	"cmp"
	"math"
)

// The least lengths at which a match is worth a step. A match is aligned if it has the
// same shift as a recent match. An aligned match costs less to encode, and is often
// followed by more of the same shift.
const (
	minAlignedMatch   = 8
	minUnalignedMatch = 16
	// longMatch is the length from which a match counts as long.
	longMatch = 128
)

const (
	// Candidates are compared over at most lookAhead bytes, and only the best one is
	// followed further.
	lookAhead = 1024
	// A match is extended backwards over at most lookBack bytes of the earlier matches.
	lookBack = 4096
	// The search skips about one more byte at a time for every missedPerSkip bytes in
	// which it has found no good match, up to maxSkip.
	missedPerSkip = 8 << 10
	maxSkip       = 127
)

// A match is a range of the target that is also in the base.
type match struct{ targetStart, baseStart, length int64 }

func (m match) end() int64 { return m.targetStart + m.length }

// shift returns the distance from the match's offset in the target to its offset in the
// base.
func (m match) shift() int64 { return m.baseStart - m.targetStart }

// A matcher finds the matches of a target, from its start to its end.
type matcher struct {
	target, base *cachedFile
	index        *index
	matches      []match // the matches that are not written yet, in order and not overlapping
	written      int64   // how many bytes of the target have been written
	last         match   // the latest match
	long         match   // the latest match that was long or aligned
	missed       int64   // the bytes passed since the last long match, minus those in aligned matches
}

func (m *matcher) err() error { return cmp.Or(m.target.err, m.base.err) }

// search finds the matches of the next section, starting at m.written. It returns the
// offset in the target at which that section ends.
func (m *matcher) search() int64 {
	m.matches = m.matches[:0]
	for at := m.written; at+keySize <= m.target.size && m.base.size > 0 && m.err() == nil; {
		// The skip is odd and the index's stride is a power of two, so the search still
		// reaches offsets that the index has sampled.
		skip := min(m.missed/missedPerSkip|1, maxSkip)
		found := m.best(at, skip > 1)
		if found.length == 0 {
			at += skip
			m.missed += skip
			continue
		}
		found.length = commonPrefixLen(m.target, found.targetStart, m.base, found.baseStart, math.MaxInt64)
		m.add(found)
		at = found.end()
		if len(m.matches) == maxSteps {
			return at
		}
	}
	return m.target.size
}

// best returns the best match at an offset of the target, or an empty match. If quick is
// true, it tries only one candidate from the index and requires a longer match. That
// limits the work on a target that only resembles the base.
func (m *matcher) best(at int64, quick bool) match {
	var best match
	need := int64(minUnalignedMatch)
	if quick {
		need *= 2
	}
	for _, from := range [...]int64{at + m.long.shift(), at + m.last.shift()} {
		if n := commonPrefixLen(m.target, at, m.base, from, lookAhead); n >= best.length+minAlignedMatch {
			best = match{at, from, n}
			need = max(need, n+minUnalignedMatch)
		}
	}
	if need > lookAhead {
		return best
	}
	for from := range m.index.candidates(m.target.from(at)) {
		if n := commonPrefixLen(m.target, at, m.base, from, lookAhead); n >= need {
			best = match{at, from, n}
			need = n + 1
		}
		if quick || need > lookAhead {
			break
		}
	}
	return best
}

// add extends a match backwards and appends it. It drops the earlier matches that the
// extended one makes unnecessary.
func (m *matcher) add(found match) {
	start := found.targetStart - commonSuffixLen(m.target, found.targetStart, m.base, found.baseStart, found.targetStart-max(m.written, m.last.end()-lookBack))
	for len(m.matches) > 0 && m.matches[len(m.matches)-1].targetStart+minAlignedMatch > start {
		m.matches = m.matches[:len(m.matches)-1]
	}
	if len(m.matches) > 0 {
		start = max(start, m.matches[len(m.matches)-1].end())
	}
	found = match{start, found.baseStart - (found.targetStart - start), found.end() - start}
	m.matches = append(m.matches, found)
	switch {
	case found.length >= longMatch:
		m.long = found
		m.missed = 0
	case found.shift() == m.last.shift() || found.shift() == m.long.shift():
		m.long = found
		m.missed = max(0, m.missed-found.length)
	default:
		m.missed += found.length
	}
	m.last = found
}
