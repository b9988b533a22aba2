package bench

import (
	"strings"
	"testing"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// The test runs each scenario and tool once. Its contacts have no loss, and last long enough
// for a tool that tries to connect once a second.
func TestShortPass(t *testing.T) {
	need.Root(t)
	need.Tools(t, append(air.Tools(), tool.CompetitorPrograms()...)...)
	program := testbed.Program(need.Binary(t))
	clean, product := report.Contacts[0].String(), report.Tools[:1]
	for _, pass := range []struct {
		scenario, name string
		tools          []string
		positive       []string
	}{
		{report.Steady, clean, report.Tools, []string{report.Bytes, report.Files, report.OfLimit}},
		{report.First, report.LossName(0), report.Tools, []string{report.Seconds}},
		{report.Drive, "residential street", append([]string{report.Blind}, report.Tools...), []string{report.Bytes}},
		{report.Small, clean, product, []string{report.FilesOfLimit, report.Acks}},
		{report.Many, report.Update, report.Tools, []string{report.Seconds, report.Memory}},
		{report.Many, report.Alone, product, []string{report.Seconds, report.Memory}},
		{report.Many, report.Publish, product, []string{report.Seconds}},
		{report.Unshaped, report.Huge, report.Tools, []string{report.Gigabits, report.Memory}},
		{report.Unshaped, report.ManyFiles, product, []string{report.Files}},
		{report.Contention, "4 devices, " + clean, product, []string{report.Files, report.LeastDevice}},
		{report.Patch, report.Tiles, []string{report.Broadside, report.Rsync}, []string{report.Size, report.OnAir}},
		{report.Patch, report.Huge, product, []string{report.Seconds, report.Memory}},
		{report.Halves, report.TwoHalves, product, []string{report.Seconds, report.OfLacking}},
		{report.Halves, report.Holders, product, []string{report.Seconds, report.OfLacking}},
		{report.OneToMany, report.ReceiverGroups[2].String(), report.Tools[:2], []string{report.Seconds, report.OfSize, report.Broadcast}},
		{report.Urgent, report.LossName(0), product, []string{report.Seconds}},
		{report.Crowd, report.Alike, product, []string{report.Airtime, report.Seconds}},
		{report.Crowd, report.Differing, product, []string{report.Airtime}},
		{report.IP, report.Transports[0].At(report.LossName(0)), product, []string{report.Bytes, report.Replies}},
		{report.ERRA, report.ERRACases(true)[2].String(), product, []string{report.SecondsAt(40_000)}},
	} {
		t.Run(pass.scenario+" "+pass.name, func(t *testing.T) {
			t.Parallel() // a subtest spends most of its time waiting
			o := Options{
				Scenarios: []string{pass.scenario}, Cases: []string{pass.name}, Runs: 1, Parallel: 6,
				Scale: tiny, Program: program, Progress: t.Output(),
			}
			if len(pass.tools) < len(report.Tools) {
				o.Tools = pass.tools
			}
			results, err := Run(t.Context(), o)
			if err != nil || len(results.Runs) != len(pass.tools) {
				t.Fatalf("%d runs, want %d: %v", len(results.Runs), len(pass.tools), err)
			}
			for _, run := range results.Runs {
				for _, key := range pass.positive {
					if v := run.Values[key]; v <= 0 || v >= report.Never {
						t.Errorf("%v: no %s", run, key)
					}
				}
			}
			if text := results.Markdown(); !strings.Contains(text, "| --- |") {
				t.Errorf("no table in:\n%s", text)
			}
		})
	}
}

var tiny = Scale{Time: 0.4, File: 500e3, Huge: 5e6, ManyFiles: 20, DriveBy: 10, Crowd: 4}

func TestUnknownNamesAreRefused(t *testing.T) {
	_, err := Run(t.Context(), Options{Parallel: 1, Scenarios: []string{"stedy"}, Tools: []string{"ftp"}})
	if err == nil || !strings.Contains(err.Error(), `"stedy"; choose from steady`) || !strings.Contains(err.Error(), `"ftp"`) {
		t.Errorf("got %v", err)
	}
}
