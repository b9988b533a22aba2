package report

import (
	"fmt"
	"slices"
)

// These are the scenarios of the optional modes.
const (
	IP   = "ip"
	ERRA = "erra"
)

// These are the keys of Values in those scenarios. SecondsAt returns further keys.
const (
	Replies = "receiver_bytes_over_content"
	Resent  = "portions_resent"
)

// A Transport is one of the ways to sync that the scenario IP compares.
type Transport struct {
	TCP bool
	MTU int
}

// Transports lists the ways to sync. The first is Broadside-IP.
var Transports = []Transport{{true, 1500}, {false, 2304}, {false, 1500}}

func (t Transport) String() string {
	if t.TCP {
		return fmt.Sprint("Broadside-IP, MTU ", t.MTU)
	}
	return fmt.Sprint("Raw, MTU ", t.MTU)
}

// At returns the name of a case. place is the name of a site, or the LossName of a steady contact.
func (t Transport) At(place string) string { return fmt.Sprintf("%v, %s", t, place) }

// paperGains is how much more "Broadside-Raw" transferred than "Broadside-IP" on real roads,
// according to the paper.
var paperGains = map[string]string{"terraced street": "40%", "residential street": "44%", "motorway": "about 0%"}

func (r *Results) ip() []*table {
	places := slices.Concat(each(Contacts[:3], func(c Contact) string { return LossName(c.Loss) }), siteNames())
	head := append([]string{""}, places...)
	amounts := &table{caption: "Bytes in a steady contact of 10 s, and in an emulated pass.", head: head}
	gains := &table{caption: "How much more raw sync moved than Broadside-IP, run by run. Here and below, a run that moved under 100 kB is left out.", head: head}
	replies := &table{caption: "Acknowledgements: all that the receiver sent, over the content that it got.", head: append(slices.Clone(head), "The paper, on real roads")}
	for i, t := range Transports {
		amounts.add(t.String(), each(places, func(p string) string { return megabytes.withRange(r.sample(IP, t.At(p), Broadside, Bytes)) })...)
		if !t.TCP {
			gains.add(t.String(), each(places, func(p string) string { return percent.withRange(r.gain(t, p)) })...)
		}
		fractions := each(places, func(p string) string { return finePercent.withRange(r.replies(t, p)) })
		if slices.Max(fractions) != "" {
			replies.add(t.String(), append(fractions, []string{"3.2%", "0.1%", ""}[i])...)
		}
	}
	if len(gains.rows) > 0 {
		gains.add("The paper, on real roads", each(places, func(p string) string { return paperGains[p] })...)
	}
	return []*table{amounts, gains, replies}
}

// leastContent is the fewest bytes that a run must transfer for a ratio to be meaningful.
const leastContent = 100e3

func (r *Results) replies(t Transport, place string) (s sample) {
	for _, run := range r.runs(IP, t.At(place), Broadside) {
		if run.Values[Bytes] >= leastContent {
			s = append(s, run.Values[Replies])
		}
	}
	return s
}

func (r *Results) gain(raw Transport, place string) (s sample) {
	for _, run := range r.runs(IP, raw.At(place), Broadside) {
		for _, tcp := range r.runs(IP, Transports[0].At(place), Broadside) {
			if tcp.Number == run.Number && tcp.Values[Bytes] >= leastContent {
				s = append(s, run.Values[Bytes]/tcp.Values[Bytes]-1)
			}
		}
	}
	return s
}

// An ERRACase is a case of the scenario ERRA.
type ERRACase struct {
	Nodes    int
	File     int64 // bytes
	OwnLinks bool  // each node has its own link, instead of one channel for all
}

// ERRACases returns the paper's three cases.
func ERRACases(ownLinks bool) []ERRACase {
	return []ERRACase{{6, 1.3e6, ownLinks}, {12, 1.3e6, ownLinks}, {6, 500e3, ownLinks}}
}

func (c ERRACase) column() string {
	return fmt.Sprintf("%d nodes, %g MB", c.Nodes, float64(c.File)/1e6)
}

func (c ERRACase) String() string {
	if c.OwnLinks {
		return c.column() + ", own links"
	}
	return c.column() + ", one channel"
}

// Portions lists ERRA's portion sizes, in bytes. The last is large enough for the whole file of any case.
var Portions = []int{6000, 10_000, 20_000, 40_000, 80_000, 160_000, 320_000, 1_300_000}

// SecondsAt is the key of a transfer's time with a portion size.
func SecondsAt(portion int) string { return fmt.Sprint("seconds_at_", portion) }

func (r *Results) erra(caption string, cases []ERRACase) *table {
	t := &table{caption: caption, head: append([]string{"Portion"}, each(cases, ERRACase.column)...)}
	of := func(c ERRACase, key string) sample { return r.sample(ERRA, c.String(), Broadside, key) }
	name := func(portion int) string {
		if portion == slices.Max(Portions) {
			return "The whole file"
		}
		return fmt.Sprint(portion/1000, " kB")
	}
	for _, portion := range Portions {
		t.add(name(portion), each(cases, func(c ERRACase) string { return seconds.withRange(of(c, SecondsAt(portion))) })...)
	}
	t.add("Fastest (the paper: 40 to 50 kB)", each(cases, func(c ERRACase) (fastest string) {
		least := Never
		for _, portion := range Portions {
			if s := of(c, SecondsAt(portion)); len(s) > 0 && s.median() < least {
				fastest, least = name(portion), s.median()
			}
		}
		return fastest
	})...)
	t.add("Portions sent again, at all sizes", each(cases, func(c ERRACase) string { return count.withRange(of(c, Resent)) })...)
	return t
}
