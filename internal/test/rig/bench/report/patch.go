package report

// usefulPatchFraction is the fraction of a file's size under which zstd's patch counts as useful.
const usefulPatchFraction = 0.9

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
			sent.add(name, integer.withRange(rsync), "", "", "", "", "")
			continue
		}
		sizes.add(name, integer.withRange(size), integer.withRange(of(Bytes)), integer.withRange(of(Saved)), integer.withRange(zstd),
			atMost(max(2*zstd[0], zstd[0]+300)).evaluate(integer, of(Bytes)))
		evaluate := func(key string) string {
			switch {
			case zstd[0] >= usefulPatchFraction*size[0]:
				return atMost(1.03).evaluate(percent, of(key).dividedBy(size[0]))
			case len(rsync) == 0:
				return ""
			}
			return "fewer: " + verdict(of(key).median() < rsync.median())
		}
		sent.add(name, integer.withRange(rsync), integer.withRange(of(OnAir)), percent.withRange(of(OnAir).dividedBy(size[0])), evaluate(OnAir),
			integer.withRange(of(OnAirNext)), evaluate(OnAirNext))
	}

	huge, row := r.targetTable("Patching a file of 1 GB while another file is arriving.", Patch)
	huge.add("In place after", seconds.withRange(r.sample(Patch, Huge, Broadside, Seconds)), "")
	row("The receiver's peak memory", Huge, Memory, megabytes, atMost(64e6))
	row("Received meanwhile, fraction of the limit", Huge, OfLimit, percent, atLeast(0.9))
	row("Longest pause in that", Huge, Pause, millis, atMost(0.3))
	return []*table{sizes, sent, huge}
}
