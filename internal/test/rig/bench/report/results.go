// Package report holds the benchmark's cases and raw results, and turns them
// into tables and a chart. It measures nothing.
package report

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"
)

// These are the keys of Values. Fractions run from 0 to 1.
const (
	Bytes        = "bytes"
	Files        = "files"
	Seconds      = "seconds"
	OfLimit      = "of_limit"
	FilesOfLimit = "files_of_limit"
	Acks         = "ack_fraction"
	Modelled     = "modelled_bytes"      // the bytes that a blind sender should deliver in a drive's steps
	Late         = "replay_late_seconds" // the longest delay of any step of a drive
	Memory       = "peak_rss_bytes"      // of the sender or the receiver, whichever used more
	Core         = "core_fraction"
	Gigabits     = "gbit_per_second"
	SenderCPU    = "sender_cpu_seconds_per_gb"
	ReceiverCPU  = "receiver_cpu_seconds_per_gb"
	LeastDevice  = "least_device_fraction"
	LeastPair    = "least_pair_fraction"
	Size         = "file_bytes"
	Zstd         = "zstd_patch_bytes"
	Saved        = "saved_bytes"
	OnAir        = "air_bytes"
	OnAirNext    = "second_hop_air_bytes"
	Pause        = "longest_pause_seconds"
	OfSize       = "air_bytes_over_size"
	Lacking      = "lacking_bytes_over_size"
	OfLacking    = "air_bytes_over_lacking"
	Duplicates   = "duplicate_bytes_over_size"
	Broadcast    = "broadcast_fraction" // of all the bytes on the air, the fraction that was broadcast
	Airtime      = "airtime_fraction"
)

// Never is recorded as the time of a wait that reached its limit. It also replaces any
// figure that would have been measured after that wait.
const Never = 1e30

// Values are the figures of one run.
type Values map[string]float64

// A Run is one measurement.
type Run struct {
	Scenario string `json:"scenario"`
	Case     string `json:"case"`
	Tool     string `json:"tool"`
	Number   int    `json:"number"`
	Values   Values `json:"values"`
}

func (r Run) String() string {
	text := fmt.Sprintf("%s, %s: %s #%d", r.Scenario, r.Case, r.Tool, r.Number+1)
	for _, key := range slices.Sorted(maps.Keys(r.Values)) {
		text += fmt.Sprintf(" %s=%.4g", key, r.Values[key])
	}
	return text
}

// Results are the runs of one execution of the benchmark.
type Results struct {
	Date     time.Time         `json:"date"`
	Machine  string            `json:"machine"`
	Parallel int               `json:"parallel"`
	Versions map[string]string `json:"versions"`
	Runs     []Run             `json:"runs"`
}

// New returns empty results that describe this machine.
func New(parallel int) *Results {
	// Details that cannot be read from /proc are left out.
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	_, model, _ := strings.Cut(string(cpus), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	release, _, _ := strings.Cut(strings.TrimSpace(string(kernel)), "-")
	machine := fmt.Sprintf("%d cores of %s (%s), Linux %s, %s", runtime.NumCPU(), model, runtime.GOARCH, release, runtime.Version())
	return &Results{Date: time.Now().UTC(), Machine: machine, Parallel: parallel, Versions: map[string]string{}}
}

// Save writes the results as JSON.
func (r *Results) Save(path string) error {
	text, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o644)
}

// Load reads saved results. Where several files have a case of a tool, the last
// one's runs replace the others'.
func Load(paths ...string) (*Results, error) {
	all := &Results{Versions: map[string]string{}}
	for _, path := range paths {
		var r Results
		text, err := os.ReadFile(path)
		if err == nil {
			err = json.Unmarshal(text, &r)
		}
		if err != nil {
			return nil, fmt.Errorf("read the results in %s: %w", path, err)
		}
		all.Date, all.Machine, all.Parallel = r.Date, r.Machine, r.Parallel
		maps.Copy(all.Versions, r.Versions)
		all.Runs = slices.DeleteFunc(all.Runs, func(old Run) bool { return len(r.runs(old.Scenario, old.Case, old.Tool)) > 0 })
		all.Runs = append(all.Runs, r.Runs...)
	}
	return all, nil
}

func (r *Results) runs(scenario, name, tool string) (runs []Run) {
	for _, run := range r.Runs {
		if run.Scenario == scenario && run.Case == name && run.Tool == tool {
			runs = append(runs, run)
		}
	}
	return runs
}

func (r *Results) sample(scenario, name, tool, key string) (s sample) {
	for _, run := range r.runs(scenario, name, tool) {
		if v, ok := run.Values[key]; ok {
			s = append(s, v)
		}
	}
	return s
}

// ofBlind returns a tool's bytes as a fraction of the blind sender's bytes on the same seed.
func (r *Results) ofBlind(site, tool string) (s sample) {
	for _, run := range r.runs(Drive, site, tool) {
		for _, blind := range r.runs(Drive, site, Blind) {
			if blind.Number == run.Number && blind.Values[Bytes] > 0 {
				s = append(s, run.Values[Bytes]/blind.Values[Bytes])
			}
		}
	}
	return s
}
