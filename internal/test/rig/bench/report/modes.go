package report

import (
	"fmt"
	"slices"
)

// The scenarios of the optional modes.
const (
	IP   = "ip"
	ERRA = "erra"
)

// Their keys of Values, beside those of SecondsAt.
const (
	Replies = "receiver_bytes_over_content"
	Resent  = "portions_resent"
)

// A Transport is a way to sync that IP compares.
type Transport struct {
	TCP bool
	MTU int
}

// Transports has Broadside-IP first.
var Transports = []Transport{{true, 1500}, {false, 2304}, {false, 1500}}

func (t Transport) String() string {
	if t.TCP {
		return fmt.Sprint("Broadside-IP, MTU ", t.MTU)
	}
	return fmt.Sprint("Raw, MTU ", t.MTU)
}

// At names the case of a site, or of a steady contact's LossName.
func (t Transport) At(place string) string { return fmt.Sprintf("%v, %s", t, place) }

// paperGains are from "Broadside-Raw" against "Broadside-IP" on real roads.
var paperGains = map[string]string{"terraced street": "40%", "residential street": "44%", "motorway": "about 0%"}

func (r *Results) ip() []*table {
	places := slices.Concat(each(Contacts[:3], func(c Contact) string { return LossName(c.Loss) }), siteNames())
	head := append([]string{""}, places...)
	amounts := &table{caption: "Bytes in a steady contact of 10 s, and in an emulated pass.", head: head}
	gains := &table{caption: "How much more raw sync moved than Broadside-IP, run by run. Here and below, a run that moved under 100 kB is left out.", head: head}
	replies := &table{caption: "Acknowledgements: all that the receiver sent, over the content that it got.", head: append(slices.Clone(head), "The paper, on real roads")}
	for i, t := range Transports {
		amounts.add(t.String(), each(places, func(p string) string { return megabytes.spread(r.sample(IP, t.At(p), Broadside, Bytes)) })...)
		if !t.TCP {
			gains.add(t.String(), each(places, func(p string) string { return percent.spread(r.gain(t, p)) })...)
		}
		shares := each(places, func(p string) string { return finePercent.spread(r.replies(t, p)) })
		if slices.Max(shares) != "" {
			replies.add(t.String(), append(shares, []string{"3.2%", "0.1%", ""}[i])...)
		}
	}
	if len(gains.rows) > 0 {
		gains.add("The paper, on real roads", each(places, func(p string) string { return paperGains[p] })...)
	}
	return []*table{amounts, gains, replies}
}

// leastContent is the fewest bytes that are worth dividing by.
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

// A Convoy is a case of ERRA.
type Convoy struct {
	Nodes    int
	File     int64 // bytes
	OwnLinks bool  // and not one shared channel
}

// Convoys returns the paper's three cases.
func Convoys(ownLinks bool) []Convoy {
	return []Convoy{{6, 1.3e6, ownLinks}, {12, 1.3e6, ownLinks}, {6, 500e3, ownLinks}}
}

func (c Convoy) column() string { return fmt.Sprintf("%d nodes, %g MB", c.Nodes, float64(c.File)/1e6) }

func (c Convoy) String() string {
	if c.OwnLinks {
		return c.column() + ", own links"
	}
	return c.column() + ", one channel"
}

// Portions are ERRA's sizes, in bytes. The last holds any case's whole file.
var Portions = []int{6000, 10_000, 20_000, 40_000, 80_000, 160_000, 320_000, 1_300_000}

// SecondsAt is the key of a transfer's time with a portion size.
func SecondsAt(portion int) string { return fmt.Sprint("seconds_at_", portion) }

func (r *Results) erra(caption string, cases []Convoy) *table {
	t := &table{caption: caption, head: append([]string{"Portion"}, each(cases, Convoy.column)...)}
	of := func(c Convoy, key string) sample { return r.sample(ERRA, c.String(), Broadside, key) }
	name := func(portion int) string {
		if portion == slices.Max(Portions) {
			return "The whole file"
		}
		return fmt.Sprint(portion/1000, " kB")
	}
	for _, portion := range Portions {
		t.add(name(portion), each(cases, func(c Convoy) string { return seconds.spread(of(c, SecondsAt(portion))) })...)
	}
	t.add("Fastest (the paper: 40 to 50 kB)", each(cases, func(c Convoy) (fastest string) {
		least := Never
		for _, portion := range Portions {
			if s := of(c, SecondsAt(portion)); len(s) > 0 && s.median() < least {
				fastest, least = name(portion), s.median()
			}
		}
		return fastest
	})...)
	t.add("Portions sent again, at all sizes", each(cases, func(c Convoy) string { return count.spread(of(c, Resent)) })...)
	return t
}
