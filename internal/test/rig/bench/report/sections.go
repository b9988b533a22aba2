package report

import (
	"fmt"
	"slices"

	"broadside/internal/test/rig/driveby"
)

const bytesAndFilesCaption = "Bytes, then complete files."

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
	fractions := &table{caption: fmt.Sprintf("MTU %d: fraction of the limit.", columns[0].MTU), head: head}
	amounts := &table{caption: bytesAndFilesCaption, head: head}
	of := func(c Contact, tool, key string) sample { return r.sample(Steady, c.String(), tool, key) }
	for _, tool := range Tools {
		fractions.add(tool, each(columns, func(c Contact) string { return percent.withRange(of(c, tool, OfLimit)) })...)
		amounts.add(tool, each(columns, func(c Contact) string { return r.bytesAndFiles(Steady, c.String(), tool) })...)
	}
	fractions.add("Target", each(columns, func(c Contact) string { return c.target().evaluate(percent, of(c, Broadside, OfLimit)) })...)
	fractions.add("Target: ahead of every peer", each(columns, func(c Contact) string {
		return aheadOfCompetitors(func(tool string) sample { return of(c, tool, OfLimit) }, c.Loss == 0)
	})...)
	fractions.add("Acknowledgements", each(columns, func(c Contact) string { return finePercent.withRange(of(c, Broadside, Acks)) })...)
	fractions.add("Their target", each(columns, func(c Contact) string { return atMost(0.003).evaluate(percent, of(c, Broadside, Acks)) })...)
	return []*table{fractions, amounts}
}

func (r *Results) first() []*table {
	columns := each(FirstLosses, LossName)
	t := &table{
		caption: fmt.Sprintf("From coming into range to the first content of a file. \"Never\" is not within %g s.", FirstLimit.Seconds()),
		head:    append([]string{""}, columns...),
	}
	for _, tool := range Tools {
		t.add(tool, each(columns, func(name string) string { return millis.withRange(r.sample(First, name, tool, Seconds)) })...)
	}
	t.add("Target",
		atMost(0.1).evaluate(millis, r.sample(First, columns[0], Broadside, Seconds)),
		atMost(0.3).evaluate(millis, r.sample(First, columns[1], Broadside, Seconds)))
	return []*table{t}
}

func siteNames() []string { return each(driveby.Sites, func(s driveby.Site) string { return s.Name }) }

func (r *Results) drive() []*table {
	sites := siteNames()
	head := append([]string{""}, sites...)
	fractions := &table{caption: "Emulated passes: fraction of what a blind sender delivered on the same pass.", head: head}
	amounts := &table{caption: bytesAndFilesCaption, head: head}
	for _, tool := range Tools {
		fractions.add(tool, each(sites, func(site string) string { return percent.withRange(r.ofBlind(site, tool)) })...)
	}
	for _, tool := range slices.Concat([]string{Blind}, Tools) {
		amounts.add(tool, each(sites, func(site string) string { return r.bytesAndFiles(Drive, site, tool) })...)
	}
	fractions.add("Target", each(sites, func(site string) string { return driveTarget.evaluate(percent, r.ofBlind(site, Broadside)) })...)
	fractions.add("Target: ahead of every peer", each(sites, func(site string) string {
		return aheadOfCompetitors(func(tool string) sample { return r.ofBlind(site, tool) }, false)
	})...)
	return []*table{fractions, amounts}
}

func (r *Results) small() []*table {
	t := &table{caption: "Broadside with files of 20 kB.", head: []string{"", "Complete files, fraction of the limit", "Target", "Bytes, then complete files"}}
	for _, c := range SmallContacts {
		s := r.sample(Small, c.String(), Broadside, FilesOfLimit)
		t.add(c.String(), percent.withRange(s), atLeast(0.85).evaluate(percent, s), r.bytesAndFiles(Small, c.String(), Broadside))
	}
	return []*table{t}
}

// targetTable starts a table of Broadside's figures, each with its target. It also returns a
// function that adds a row.
func (r *Results) targetTable(caption, scenario string) (_ *table, row func(label, name, key string, u unit, bound target)) {
	t := &table{caption: caption, head: []string{"", "Measured", "Target"}}
	return t, func(label, name, key string, u unit, bound target) {
		s := r.sample(scenario, name, Broadside, key)
		t.add(label, u.withRange(s), bound.evaluate(u, s))
	}
}

func (r *Results) many() []*table {
	update := &table{
		caption: fmt.Sprintf("10,000 files on each side, 5,000 in common, one changed. \"Never\" is not within %g s.", UpdateLimit.Seconds()),
		head:    []string{"", "Update in place after", "Peak memory"},
	}
	for _, tool := range Tools {
		update.add(tool, millis.withRange(r.sample(Many, Update, tool, Seconds)), megabytes.withRange(r.sample(Many, Update, tool, Memory)))
	}
	update.add("Target", atMost(0.3).evaluate(millis, r.sample(Many, Update, Broadside, Seconds)),
		memoryTarget.evaluate(megabytes, r.sample(Many, Update, Broadside, Memory)))

	own, row := r.targetTable("Broadside with 10,000 files.", Many)
	row("Publishing 5 changes", Publish, Seconds, seconds, atMost(10))
	row("From process start to the first beacon", Alone, Seconds, millis, atMost(1))
	row("Fraction of a core when alone", Alone, Core, percent, atMost(0.01))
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
		huge.add(tool, gigabits.withRange(of(tool, Gigabits)), seconds.withRange(of(tool, SenderCPU)),
			seconds.withRange(of(tool, ReceiverCPU)), megabytes.withRange(of(tool, Memory)))
	}
	huge.add("Target", atLeast(1).evaluate(gigabits, of(Broadside, Gigabits)), "", "", memoryTarget.evaluate(megabytes, of(Broadside, Memory)))

	many := &table{caption: "10,000 files of 2 kB to a blank device, over the same.", head: []string{"", "In place after", "Peak memory", "Target"}}
	memory := r.sample(Unshaped, ManyFiles, Broadside, Memory)
	many.add(Broadside, seconds.withRange(r.sample(Unshaped, ManyFiles, Broadside, Seconds)), megabytes.withRange(memory), memoryTarget.evaluate(megabytes, memory))
	return []*table{huge, many}
}

func (r *Results) contention() []*table {
	t := &table{
		caption: "Pairs of Broadside devices, all in range, each device with data for its partner.",
		head:    []string{"", "Sum, fraction of the limit", "Target", "Bytes, then complete files", "Least device's part", "Lesser pair's part", "Target"},
	}
	for _, c := range ContentionCases {
		of := func(key string) sample { return r.sample(Contention, c.String(), Broadside, key) }
		sumTarget, pairs := c.target().evaluate(percent, of(OfLimit)), sample(nil)
		if c.Pairs > 1 {
			sumTarget, pairs = "", of(LeastPair)
		}
		t.add(c.String(), percent.withRange(of(OfLimit)), sumTarget, r.bytesAndFiles(Contention, c.String(), Broadside),
			percent.withRange(of(LeastDevice)), percent.withRange(pairs), atLeast(0.45).evaluate(percent, pairs))
	}
	return []*table{t}
}

func (r *Results) urgent() []*table {
	t, row := r.targetTable("A new file of 20 kB with a priority, during a transfer of 1 GB: from in place at the sender to in place at the peer.", Urgent)
	for _, name := range each(UrgentLosses, LossName) {
		row(name, name, Seconds, millis, atMost(0.3))
	}
	return []*table{t}
}
