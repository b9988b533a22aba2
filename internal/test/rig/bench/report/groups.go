package report

import "fmt"

func (r *Results) halves() []*table {
	t := &table{
		caption: fmt.Sprintf("One contact, and one file of 10 MB. Amounts are shares of its size. \"Never\" is not within %g s.", FillLimit.Seconds()),
		head:    []string{"", "Lacking", "Complete after", "On the air", "Of what was lacking", "Target", "Duplicates", "Target"},
	}
	for _, name := range []string{TwoHalves, Holders} {
		of := func(key string) sample { return r.sample(Halves, name, Broadside, key) }
		t.add(name, percent.spread(of(Lacking)), seconds.spread(of(Seconds)), percent.spread(of(OfSize)),
			percent.spread(of(OfLacking)), atMost(1.05).judge(percent, of(OfLacking)),
			finePercent.spread(of(Duplicates)), atMost(0.001).judge(percent, of(Duplicates)))
	}
	return []*table{t}
}

func (r *Results) cast() []*table {
	head := append([]string{""}, each(Audiences, Audience.String)...)
	sent := &table{
		caption: fmt.Sprintf("One file of 10 MB to receivers that each lose %.0f%%: bytes on the air over the file's size. "+
			"A weak one loses %.0f%%, and is not waited for.", 100*CastLoss, 100*WeakLoss),
		head: head,
	}
	taken := &table{caption: fmt.Sprintf("Time until all have it. \"Never\" is not within %g s.", FillLimit.Seconds()), head: head}
	of := func(a Audience, tool, key string) sample { return r.sample(Cast, a.String(), tool, key) }
	for _, tool := range Tools {
		sent.add(tool, each(Audiences, func(a Audience) string { return times.spread(of(a, tool, OfSize)) })...)
		taken.add(tool, each(Audiences, func(a Audience) string { return seconds.spread(of(a, tool, Seconds)) })...)
	}
	eight, two, weak := Audiences[0], Audiences[1], Audiences[2]
	sent.add("Target", atMost(1.8).judge(times, of(eight, Broadside, OfSize)), "", "")
	sent.add("Broadside's share broadcast", each(Audiences, func(a Audience) string { return percent.spread(of(a, Broadside, Broadcast)) })...)
	sent.add("Its target", "", atMost(0.05).judge(percent, of(two, Broadside, Broadcast)), "")
	if usual := of(eight, Broadside, Seconds); len(usual) > 0 && usual.median() < Never/2 {
		taken.add("Target: against none weak", "", "", atMost(1.25).judge(times, of(weak, Broadside, Seconds).over(usual.median())))
	}
	return []*table{sent, taken}
}

func (r *Results) crowd() []*table {
	t, row := r.measures(fmt.Sprintf("20 devices with 1,000 files and nothing to exchange, in the %g s after they all come into range.", CrowdTime.Seconds()), Crowd)
	row("Share of the airtime, subscriptions alike", Alike, Airtime, percent, atMost(0.05))
	row("Share of the airtime, all differing", Differing, Airtime, percent, atMost(0.2))
	row("A newcomer's first data frame, among the former", Alike, Seconds, millis, atMost(0.5))
	return []*table{t}
}
