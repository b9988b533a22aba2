package report

import "fmt"

// helps is the share of a file's size under which zstd's patch counts as a help.
const helps = 0.9

func (r *Results) patch() []*table {
	sizes := &table{
		caption: "From one version to the next, in bytes. The target is twice zstd's patch, or 300 bytes over it if that is more.",
		head:    []string{"", "File", "Broadside fetched", "`bytes.saved`", "`zstd --patch-from`", "Target"},
	}
	sent := &table{
		caption: "All bytes on the air, both ways. The target is fewer than rsync where a patch helps, and else at most 3% over the file's size.",
		head:    []string{"", "`rsync -z`", "Broadside", "Of the file's size", "Target", "At a second hop", "Target"},
	}
	for _, name := range PatchPairs {
		of := func(key string) sample { return r.sample(Patch, name, Broadside, key) }
		size, zstd, rsync := of(Size), of(Zstd), r.sample(Patch, name, Rsync, OnAir)
		if len(size) == 0 {
			sent.add(name, whole.spread(rsync), "", "", "", "", "")
			continue
		}
		sizes.add(name, whole.spread(size), whole.spread(of(Bytes)), whole.spread(of(Saved)), whole.spread(zstd),
			atMost(max(2*zstd[0], zstd[0]+300)).judge(whole, of(Bytes)))
		judge := func(key string) string {
			switch {
			case zstd[0] >= helps*size[0]:
				return atMost(1.03).judge(percent, of(key).over(size[0]))
			case len(rsync) == 0:
				return ""
			}
			return "fewer: " + verdict(of(key).median() < rsync.median())
		}
		sent.add(name, whole.spread(rsync), whole.spread(of(OnAir)), percent.spread(of(OnAir).over(size[0])), judge(OnAir),
			whole.spread(of(OnAirNext)), judge(OnAirNext))
	}

	huge, row := r.measures("Patching a file of 1 GB while another file is arriving.", Patch)
	huge.add("In place after", seconds.spread(r.sample(Patch, Huge, Broadside, Seconds)), "")
	row("The receiver's peak memory", Huge, Memory, megabytes, atMost(64e6))
	row("Received meanwhile, share of the limit", Huge, OfLimit, percent, atLeast(0.9))
	row("Longest pause in that", Huge, Pause, millis, atMost(0.3))
	return []*table{sizes, sent, huge}
}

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

func (r *Results) urgent() []*table {
	t, row := r.measures("A new file of 20 kB with a priority, during a transfer of 1 GB: from in place at the sender to in place at the peer.", Urgent)
	for _, name := range each(UrgentLosses, LossName) {
		row(name, name, Seconds, millis, atMost(0.3))
	}
	return []*table{t}
}

func (r *Results) crowd() []*table {
	t, row := r.measures(fmt.Sprintf("20 devices with 1,000 files and nothing to exchange, in the %g s after they all come into range.", CrowdTime.Seconds()), Crowd)
	row("Share of the airtime, subscriptions alike", Alike, Airtime, percent, atMost(0.05))
	row("Share of the airtime, all differing", Differing, Airtime, percent, atMost(0.2))
	row("A newcomer's first data frame, among the former", Alike, Seconds, millis, atMost(0.5))
	return []*table{t}
}
