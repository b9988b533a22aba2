package report

import (
	"fmt"
	"slices"

	"broadside/internal/test/rig/driveby"
)

const hauls = "Bytes, then complete files."

var (
	memoryTarget = atMost(35e6)
	driveTarget  = atLeast(0.92)
)

func (c Contact) target() target {
	if c.Length == short {
		return atLeast(0.92)
	}
	return atLeast(0.95)
}

func (r *Results) steady(columns []Contact) []*table {
	head := append([]string{""}, each(columns, Contact.column)...)
	shares := &table{caption: fmt.Sprintf("MTU %d: share of the limit.", columns[0].MTU), head: head}
	amounts := &table{caption: hauls, head: head}
	of := func(c Contact, tool, key string) sample { return r.sample(Steady, c.String(), tool, key) }
	for _, tool := range Tools {
		shares.add(tool, each(columns, func(c Contact) string { return percent.spread(of(c, tool, OfLimit)) })...)
		amounts.add(tool, each(columns, func(c Contact) string { return r.haul(Steady, c.String(), tool) })...)
	}
	shares.add("Target", each(columns, func(c Contact) string { return c.target().judge(percent, of(c, Broadside, OfLimit)) })...)
	shares.add("Target: ahead of every peer", each(columns, func(c Contact) string {
		return ahead(func(tool string) sample { return of(c, tool, OfLimit) }, c.Loss == 0)
	})...)
	shares.add("Acknowledgements", each(columns, func(c Contact) string { return finePercent.spread(of(c, Broadside, Acks)) })...)
	shares.add("Their target", each(columns, func(c Contact) string { return atMost(0.003).judge(percent, of(c, Broadside, Acks)) })...)
	return []*table{shares, amounts}
}

func (r *Results) first() []*table {
	columns := each(FirstLosses, LossName)
	t := &table{
		caption: fmt.Sprintf("From coming into range to the first content of a file. \"Never\" is not within %g s.", FirstLimit.Seconds()),
		head:    append([]string{""}, columns...),
	}
	for _, tool := range Tools {
		t.add(tool, each(columns, func(name string) string { return millis.spread(r.sample(First, name, tool, Seconds)) })...)
	}
	t.add("Target",
		atMost(0.1).judge(millis, r.sample(First, columns[0], Broadside, Seconds)),
		atMost(0.3).judge(millis, r.sample(First, columns[1], Broadside, Seconds)))
	return []*table{t}
}

func siteNames() []string { return each(driveby.Sites, func(s driveby.Site) string { return s.Name }) }

func (r *Results) drive() []*table {
	sites := siteNames()
	head := append([]string{""}, sites...)
	shares := &table{caption: "Emulated passes: share of what a blind sender delivered on the same pass.", head: head}
	amounts := &table{caption: hauls, head: head}
	for _, tool := range Tools {
		shares.add(tool, each(sites, func(site string) string { return percent.spread(r.ofBlind(site, tool)) })...)
	}
	for _, tool := range slices.Concat([]string{Blind}, Tools) {
		amounts.add(tool, each(sites, func(site string) string { return r.haul(Drive, site, tool) })...)
	}
	shares.add("Target", each(sites, func(site string) string { return driveTarget.judge(percent, r.ofBlind(site, Broadside)) })...)
	shares.add("Target: ahead of every peer", each(sites, func(site string) string {
		return ahead(func(tool string) sample { return r.ofBlind(site, tool) }, false)
	})...)
	return []*table{shares, amounts}
}

func (r *Results) small() []*table {
	t := &table{caption: "Broadside with files of 20 kB.", head: []string{"", "Complete files, share of the limit", "Target", "Bytes, then complete files"}}
	for _, c := range SmallContacts {
		s := r.sample(Small, c.String(), Broadside, FilesOfLimit)
		t.add(c.String(), percent.spread(s), atLeast(0.85).judge(percent, s), r.haul(Small, c.String(), Broadside))
	}
	return []*table{t}
}

// measures starts a table of Broadside's figures, each with its target.
func (r *Results) measures(caption, scenario string) (_ *table, row func(label, name, key string, u unit, bound target)) {
	t := &table{caption: caption, head: []string{"", "Measured", "Target"}}
	return t, func(label, name, key string, u unit, bound target) {
		s := r.sample(scenario, name, Broadside, key)
		t.add(label, u.spread(s), bound.judge(u, s))
	}
}

func (r *Results) many() []*table {
	update := &table{
		caption: fmt.Sprintf("10,000 files on each side, 5,000 in common, one changed. \"Never\" is not within %g s.", UpdateLimit.Seconds()),
		head:    []string{"", "Update in place after", "Peak memory"},
	}
	for _, tool := range Tools {
		update.add(tool, millis.spread(r.sample(Many, Update, tool, Seconds)), megabytes.spread(r.sample(Many, Update, tool, Memory)))
	}
	update.add("Target", atMost(0.3).judge(millis, r.sample(Many, Update, Broadside, Seconds)),
		memoryTarget.judge(megabytes, r.sample(Many, Update, Broadside, Memory)))

	own, row := r.measures("Broadside with 10,000 files.", Many)
	row("Publishing 5 changes", Publish, Seconds, seconds, atMost(10))
	row("From process start to the first beacon", Alone, Seconds, millis, atMost(1))
	row("Share of a core when alone", Alone, Core, percent, atMost(0.01))
	row("Peak memory when alone", Alone, Memory, megabytes, memoryTarget)
	return []*table{update, own}
}

func (r *Results) unshaped() []*table {
	huge := &table{
		caption: "One file of 1 GB over a plain veth pair.",
		head:    []string{"", "Rate", "Sender's CPU per GB", "Receiver's CPU per GB", "Peak memory"},
	}
	of := func(tool, key string) sample { return r.sample(Unshaped, Huge, tool, key) }
	for _, tool := range Tools {
		huge.add(tool, gigabits.spread(of(tool, Gigabits)), seconds.spread(of(tool, SenderCPU)),
			seconds.spread(of(tool, ReceiverCPU)), megabytes.spread(of(tool, Memory)))
	}
	huge.add("Target", atLeast(1).judge(gigabits, of(Broadside, Gigabits)), "", "", memoryTarget.judge(megabytes, of(Broadside, Memory)))

	many := &table{caption: "10,000 files of 2 kB to a blank device, over the same.", head: []string{"", "In place after", "Peak memory", "Target"}}
	memory := r.sample(Unshaped, ManyFiles, Broadside, Memory)
	many.add(Broadside, seconds.spread(r.sample(Unshaped, ManyFiles, Broadside, Seconds)), megabytes.spread(memory), memoryTarget.judge(megabytes, memory))
	return []*table{huge, many}
}

func (r *Results) share() []*table {
	t := &table{
		caption: "Pairs of Broadside devices, all in range, each device with data for its partner.",
		head:    []string{"", "Sum, share of the limit", "Target", "Bytes, then complete files", "Least device's part", "Lesser pair's part", "Target"},
	}
	for _, c := range SharedContacts {
		of := func(key string) sample { return r.sample(Share, c.String(), Broadside, key) }
		sumTarget, pairs := c.target().judge(percent, of(OfLimit)), sample(nil)
		if c.Pairs > 1 {
			sumTarget, pairs = "", of(LeastPair)
		}
		t.add(c.String(), percent.spread(of(OfLimit)), sumTarget, r.haul(Share, c.String(), Broadside),
			percent.spread(of(LeastDevice)), percent.spread(pairs), atLeast(0.45).judge(percent, pairs))
	}
	return []*table{t}
}

func (r *Results) urgent() []*table {
	t, row := r.measures("A new file of 20 kB with a priority, during a transfer of 1 GB: from in place at the sender to in place at the peer.", Urgent)
	for _, name := range each(UrgentLosses, LossName) {
		row(name, name, Seconds, millis, atMost(0.3))
	}
	return []*table{t}
}
