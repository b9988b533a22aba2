package report

import "fmt"

func (r *Results) halves() []*table {
	t := &table{
		caption: fmt.Sprintf("One contact, and one file of 10 MB. Amounts are fractions of its size. \"Never\" is not within %g s.", CompleteLimit.Seconds()),
		head:    []string{"", "Lacking", "Complete after", "On the air", "Of what was lacking", "Target", "Duplicates", "Target"},
	}
	for _, name := range []string{TwoHalves, Holders} {
		of := func(key string) sample { return r.sample(Halves, name, Broadside, key) }
		t.add(name, percent.withRange(of(Lacking)), seconds.withRange(of(Seconds)), percent.withRange(of(OfSize)),
			percent.withRange(of(OfLacking)), atMost(1.05).evaluate(percent, of(OfLacking)),
			finePercent.withRange(of(Duplicates)), atMost(0.001).evaluate(percent, of(Duplicates)))
	}
	return []*table{t}
}

func (r *Results) oneToMany() []*table {
	head := append([]string{""}, each(ReceiverGroups, ReceiverGroup.String)...)
	sent := &table{
		caption: fmt.Sprintf("One file of 10 MB to receivers that each lose %.0f%%: bytes on the air over the file's size. "+
			"A weak one loses %.0f%%, and is not waited for.", 100*OneToManyLoss, 100*WeakLoss),
		head: head,
	}
	taken := &table{caption: fmt.Sprintf("Time until all have it. \"Never\" is not within %g s.", CompleteLimit.Seconds()), head: head}
	of := func(a ReceiverGroup, tool, key string) sample { return r.sample(OneToMany, a.String(), tool, key) }
	for _, tool := range Tools {
		sent.add(tool, each(ReceiverGroups, func(a ReceiverGroup) string { return times.withRange(of(a, tool, OfSize)) })...)
		taken.add(tool, each(ReceiverGroups, func(a ReceiverGroup) string { return seconds.withRange(of(a, tool, Seconds)) })...)
	}
	eight, two, weak := ReceiverGroups[0], ReceiverGroups[1], ReceiverGroups[2]
	sent.add("Target", atMost(1.8).evaluate(times, of(eight, Broadside, OfSize)), "", "")
	sent.add("Broadside's fraction broadcast", each(ReceiverGroups, func(a ReceiverGroup) string { return percent.withRange(of(a, Broadside, Broadcast)) })...)
	sent.add("Its target", "", atMost(0.05).evaluate(percent, of(two, Broadside, Broadcast)), "")
	if usual := of(eight, Broadside, Seconds); len(usual) > 0 && usual.median() < Never/2 {
		taken.add("Target: against none weak", "", "", atMost(1.25).evaluate(times, of(weak, Broadside, Seconds).dividedBy(usual.median())))
	}
	return []*table{sent, taken}
}

func (r *Results) crowd() []*table {
	t, row := r.targetTable(fmt.Sprintf("20 devices with 1,000 files and nothing to exchange, in the %g s after they all come into range.", CrowdTime.Seconds()), Crowd)
	row("Fraction of the airtime, subscriptions alike", Alike, Airtime, percent, atMost(0.05))
	row("Fraction of the airtime, all differing", Differing, Airtime, percent, atMost(0.2))
	row("A newcomer's first data frame, among the former", Alike, Seconds, millis, atMost(0.5))
	return []*table{t}
}
