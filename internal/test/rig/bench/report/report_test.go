package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func (r *Results) with(scenario, name, tool, key string, values ...float64) *Results {
	for i, v := range values {
		r.Runs = append(r.Runs, Run{scenario, name, tool, i, Values{key: v}})
	}
	return r
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func TestTargetsApplyToMedians(t *testing.T) {
	clean, lossy := Contacts[0].String(), Contacts[1].String()
	r := New(1).
		with(Steady, clean, Broadside, OfLimit, 0.97, 0.5, 0.96).with(Steady, clean, uftp, OfLimit, 0.962).
		with(Steady, lossy, Broadside, OfLimit, 0.99, 0.94, 0.93).with(Steady, lossy, uftp, OfLimit, 0.942).
		with(First, LossName(0), Broadside, Seconds, 0.05, Never).
		with(Drive, "motorway", Blind, Bytes, 100, 200).with(Drive, "motorway", Broadside, Bytes, 90, 192, 5)
	wantAll(t, r.Markdown(),
		"| Broadside | 96.0% (50.0–97.0) | 94.0% (93.0–99.0) |",
		"| Target | ≥ 95%: met | ≥ 95%: **missed** |",
		"| Target: ahead of every peer | met | **missed** |",
		"| Broadside | never (50–never) |\n| Target | ≤ 100 ms: **missed** |",
		"| Broadside | 93.0% (90.0–96.0) |\n| Target | ≥ 92%: met |\n\n")
}

func TestPatchTargetDependsOnWhetherAPatchHelps(t *testing.T) {
	r := New(1).with(Patch, PatchPairs[0], Rsync, OnAir, 5000).with(Patch, PatchPairs[1], Rsync, OnAir, 200_000)
	r.Runs = append(r.Runs,
		Run{Patch, PatchPairs[0], Broadside, 0, Values{Size: 1e5, Zstd: 190, Bytes: 480, OnAir: 4000, OnAirNext: 5000}},
		Run{Patch, PatchPairs[1], Broadside, 0, Values{Size: 1e5, Zstd: 99_000, Bytes: 199_000, OnAir: 102_000, OnAirNext: 104_000}})
	wantAll(t, r.Markdown(), "| 190 | ≤ 490: met |", "| 99000 | ≤ 198000: **missed** |",
		"| 4.0% | fewer: met | 5000 | fewer: **missed** |", "| ≤ 103%: met | 104000 | ≤ 103%: **missed** |")
}

func TestWeakReceiverIsComparedWithNoneWeak(t *testing.T) {
	for took, want := range map[float64]string{12: "≤ 1.25×: met", 13: "≤ 1.25×: **missed**", Never: "≤ 1.25×: **missed**"} {
		r := New(1).with(OneToMany, ReceiverGroups[0].String(), Broadside, Seconds, 10).with(OneToMany, ReceiverGroups[2].String(), Broadside, Seconds, took)
		wantAll(t, r.Markdown(), want)
	}
}

func TestLaterResultsReplaceEarlierCases(t *testing.T) {
	first, second := filepath.Join(t.TempDir(), "1.json"), filepath.Join(t.TempDir(), "2.json")
	for path, r := range map[string]*Results{
		first:  New(1).with(Many, Update, Broadside, Seconds, 9, 9).with(Many, Update, "rsync", Seconds, 2),
		second: New(1).with(Many, Update, Broadside, Seconds, 0.25),
	} {
		if err := r.Save(path); err != nil {
			t.Fatal(err)
		}
	}
	r, err := Load(first, second)
	if err != nil {
		t.Fatal(err)
	}
	wantAll(t, r.Markdown(), "| Broadside | 250 ms |", "| rsync | 2000 ms |")
}

func TestPageKeepsItsProse(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "speed.md")
	r := New(1).with(Steady, Contacts[0].String(), Broadside, OfLimit, 0.875)
	rewrite := func(page string) (string, error) {
		if err := os.WriteFile(path, []byte(page), 0o644); err != nil {
			t.Fatal(err)
		}
		err := r.WritePage(path)
		text, _ := os.ReadFile(path)
		return string(text), err
	}
	if text, err := rewrite("above\n" + beginMark); err == nil || text != "above\n"+beginMark {
		t.Errorf("with one mark: %q, %v", text, err)
	}
	text, err := rewrite("above\n" + beginMark + "\nstale\n" + endMark + "\nbelow\n")
	if err != nil || strings.Contains(text, "stale") {
		t.Fatalf("%q, %v", text, err)
	}
	wantAll(t, text, "above\n"+beginMark, "(speed.svg)", "87.5%", endMark+"\nbelow\n")
	chart, err := os.ReadFile(filepath.Join(dir, "speed.svg"))
	if err == nil {
		err = xml.Unmarshal(chart, new(struct{}))
	}
	if err != nil {
		t.Fatal(err)
	}
	wantAll(t, string(chart), ">87.5<")
}

func TestAModesSectionIsWrittenAlone(t *testing.T) {
	marks := func(label, text string) string {
		return "<!-- begin" + label + ": written by make bench -->\n" + text + "\n<!-- end" + label + ": written by make bench -->\n"
	}
	path, others := filepath.Join(t.TempDir(), "speed.md"), marks("", "raw")+marks(" erra", "curve")
	if err := os.WriteFile(path, []byte(others+marks(" ip", "stale")), 0o644); err != nil {
		t.Fatal(err)
	}
	r := New(1).with(IP, Transports[0].At("motorway"), Broadside, Bytes, 1e6, 2e6, 128).with(IP, Transports[1].At("motorway"), Broadside, Bytes, 1.5e6, 2.2e6, 2e6)
	if err := r.WritePage(path); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(path)
	if _, err := os.Stat(strings.TrimSuffix(path, "md") + "svg"); err == nil || strings.Contains(string(text), "stale") {
		t.Errorf("the chart was written, or the section was not:\n%s", text)
	}
	wantAll(t, string(text), others, "| Raw, MTU 2304 |  |  | 30.0% (10.0–50.0) |")
}

func TestTheFastestPortionIsNamed(t *testing.T) {
	r := New(1)
	r.Runs = []Run{{ERRA, ERRACases(true)[0].String(), Broadside, 0, Values{SecondsAt(6000): 3, SecondsAt(80_000): 1, SecondsAt(1.3e6): 2}}}
	wantAll(t, r.Markdown(), "| The whole file | 2.00 s |", "kB) | 80 kB |")
}
