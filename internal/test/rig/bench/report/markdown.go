package report

import (
	"fmt"
	"slices"
	"strings"
)

// Markdown returns the tables for whatever was measured.
func (r *Results) Markdown() string {
	return r.provenance() + r.write(r.sections()...) + r.write(r.modeSections()...)
}

func (r *Results) provenance() string {
	var versions []string
	for _, tool := range Tools {
		if v, ok := r.Versions[tool]; ok {
			versions = append(versions, tool+" "+v)
		}
	}
	return fmt.Sprintf("Measured on %s, on emulated radios: %s.\nPrograms: %s.\n"+
		"Up to %d channels ran at once. A cell is the median, with the least and greatest in brackets. Targets apply to medians.\n",
		r.Date.Format("2006-01-02"), r.Machine, strings.Join(versions, ", "), r.Parallel)
}

type section struct {
	title, scenario string // title is empty if the page has its own heading
	tables          []*table
}

func (r *Results) sections() []section {
	return []section{
		{"Steady contacts", Steady, slices.Concat(r.steady(Contacts[:4]), r.steady(Contacts[4:]))},
		{"First data", First, r.first()},
		{"Drive-bys", Drive, r.drive()},
		{"Small files", Small, r.small()},
		{"10,000 files", Many, r.many()},
		{"Unshaped link", Unshaped, r.unshaped()},
		{"One channel for several transfers", Contention, r.contention()},
		{"Patches", Patch, r.patch()},
		{"Partial holders", Halves, r.halves()},
		{"One to many", OneToMany, r.oneToMany()},
		{"Urgent files", Urgent, r.urgent()},
		{"Crowds", Crowd, r.crowd()},
	}
}

func (r *Results) modeSections() []section {
	return []section{
		{"", IP, r.ip()},
		{"", ERRA, []*table{
			r.erra("Time against portion size, with each node on its own link.", ERRACases(true)),
			r.erra("Time against portion size, with all nodes on one channel.", ERRACases(false)),
		}},
	}
}

func (r *Results) write(sections ...section) (text string) {
	for _, s := range sections {
		if body := strings.Join(each(s.tables, (*table).String), ""); body != "" {
			if s.title != "" {
				text += "\n### " + s.title + "\n"
			}
			text += fmt.Sprintf("\nRuns of each case: %s.\n%s", r.runCounts(s.scenario), body)
		}
	}
	return text
}

func (r *Results) runCounts(scenario string) string {
	var parts []string
	for _, tool := range append(slices.Clone(Tools), Blind) {
		var counts []int
		for _, run := range r.Runs {
			if run.Scenario == scenario && run.Tool == tool {
				counts = append(counts, len(r.runs(scenario, run.Case, tool)))
			}
		}
		slices.Sort(counts)
		if len(counts) > 0 {
			parts = append(parts, tool+" "+strings.Join(each(slices.Compact(counts), func(n int) string { return fmt.Sprint(n) }), " or "))
		}
	}
	return strings.Join(parts, ", ")
}

// tie is how far Broadside may be behind UFTP on a clean link and still count as level with
// it, as a fraction of the channel's limit.
const tie = 0.005

// aheadOfCompetitors returns the verdict on whether Broadside's median is above that of
// every other tool that was run.
func aheadOfCompetitors(of func(tool string) sample, mayTie bool) string {
	ours, met, compared := of(Broadside), true, false
	for _, competitor := range Tools[1:] {
		if theirs := of(competitor); len(ours) > 0 && len(theirs) > 0 {
			lead := ours.median() - theirs.median()
			met, compared = met && (lead > 0 || mayTie && competitor == uftp && lead >= -tie), true
		}
	}
	if !compared {
		return ""
	}
	return verdict(met)
}

// bytesAndFiles formats the bytes and the number of complete files of a case.
func (r *Results) bytesAndFiles(scenario, name, tool string) string {
	bytes := megabytes.withRange(r.sample(scenario, name, tool, Bytes))
	if bytes == "" || tool == Blind {
		return bytes
	}
	return bytes + ", " + count.withRange(r.sample(scenario, name, tool, Files))
}
