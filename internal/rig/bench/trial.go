package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"time"

	"broadside/internal/osfile"
	"broadside/internal/rig/air"
	"broadside/internal/rig/bench/report"
	"broadside/internal/rig/bench/tool"
	"broadside/internal/wake"
)

const (
	productRuns = 5
	peerRuns    = 3
	// patience only turns a hang into a failure.
	patience = 5 * time.Minute
	// phase is the period of TCP's attempts to connect, and a multiple of the others'.
	phase = time.Second
	// settle lets a receiver work through what arrived before the contact ended.
	settle = 300 * time.Millisecond
)

// A trial is one run of one tool in one case.
type trial struct {
	name, tool string
	number     int
	measure    measure
}

type measure func(context.Context, *run) (report.Values, error)

// repeat makes the trials of one case and tool.
func (b *bench) repeat(name, tool string, usual int, m measure) (trials []trial) {
	for i := range cmp.Or(b.Runs, usual) {
		trials = append(trials, trial{name, tool, i, m})
	}
	return trials
}

// An entrant is a tool that is prepared for a cargo.
type entrant struct {
	name  string
	runs  int
	cargo *tool.Cargo
	start tool.Start
}

func (b *bench) enter(ctx context.Context, cargo *tool.Cargo, tools ...tool.Tool) (entrants []entrant, _ error) {
	for _, t := range tools {
		dir := filepath.Join(b.dir, cargo.Name+"-"+t.Name())
		if err := os.Mkdir(dir, 0o755); err != nil {
			return nil, err
		}
		start, err := t.Prepare(ctx, dir, cargo)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", t.Name(), err)
		}
		e := entrant{t.Name(), peerRuns, cargo, start}
		if e.name == report.Broadside {
			e.runs = productRuns
		}
		entrants = append(entrants, e)
	}
	return entrants, nil
}

// load makes a cargo and prepares the tools for it.
func (b *bench) load(ctx context.Context, name string, files int, size int64, tools ...tool.Tool) ([]entrant, error) {
	cargo, err := tool.NewCargo(b.dir, name, files, size)
	if err != nil {
		return nil, err
	}
	return b.enter(ctx, cargo, tools...)
}

// A run is a trial under way. The runs of a wave keep in step, so that no one's
// setting up or checking falls in another's contact.
type run struct {
	dir          string
	number       int
	ready, ended barrier
	rigs         []interface{ Close() error }
}

type barrier struct {
	arrive func() // may be called again
	all    *sync.WaitGroup
}

func newBarrier(all *sync.WaitGroup) barrier {
	all.Add(1)
	return barrier{sync.OnceFunc(all.Done), all}
}

func (b barrier) wait() {
	b.arrive()
	b.all.Wait()
}

func (b *bench) runWave(ctx context.Context, scenario string, wave []trial) error {
	var ready, ended, done sync.WaitGroup
	runs, values, errs := make([]run, len(wave)), make([]report.Values, len(wave)), make([]error, len(wave))
	for i, t := range wave {
		runs[i] = run{dir: filepath.Join(b.dir, fmt.Sprint(i)), number: t.number, ready: newBarrier(&ready), ended: newBarrier(&ended)}
	}
	for i, t := range wave {
		done.Go(func() { values[i], errs[i] = runs[i].do(ctx, t.measure) })
	}
	done.Wait()
	for i, t := range wave {
		r := report.Run{Scenario: scenario, Case: t.name, Tool: t.tool, Number: t.number, Values: values[i]}
		if errs[i] != nil {
			errs[i] = fmt.Errorf("%v: %w", r, errs[i])
			fmt.Fprintln(b.Progress, errs[i])
			continue
		}
		fmt.Fprintln(b.Progress, r)
		b.results.Runs = append(b.results.Runs, r)
	}
	return errors.Join(errs...)
}

func (r *run) do(ctx context.Context, m measure) (values report.Values, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err = os.Mkdir(r.dir, 0o755); err == nil {
		values, err = m(ctx, r)
	}
	r.ready.arrive()
	r.ended.arrive()
	for _, rig := range r.rigs {
		err = errors.Join(err, rig.Close())
	}
	return values, errors.Join(err, os.RemoveAll(r.dir))
}

// begin waits until the wave is set up and that work is on disk, where it cannot
// slow a store that syncs the file system. Then it waits for a random phase.
func (r *run) begin(ctx context.Context) error {
	dir, err := os.Open(r.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := osfile.SyncFS(dir); err != nil {
		return err
	}
	r.ready.wait()
	return sleep(ctx, rand.N(phase))
}

// end waits until all of the wave's contacts are over.
func (r *run) end(ctx context.Context) error {
	err := sleep(ctx, settle)
	r.ended.wait()
	return err
}

// channel makes a channel at the best rate, which lasts as long as the run.
func (r *run) channel(devices, mtu int, loss float64) (*air.Air, error) {
	cfg := air.Config{Devices: devices, MTU: map[int]int{}, Rate: air.BestRate, IP: true}
	for i := range devices {
		cfg.MTU[i] = mtu
	}
	a, err := air.New(cfg)
	if err != nil {
		return nil, err
	}
	r.rigs = append(r.rigs, a)
	return a, a.SetFaults(air.Faults{Loss: loss})
}

func (r *run) link(rig tool.Radios, rate float64) tool.Link {
	return tool.Link{Dir: r.dir, Sender: rig.Device(0), Receiver: rig.Device(1), Rate: rate}
}

func sleep(ctx context.Context, d time.Duration) error {
	wake.Sleep(ctx, d)
	return ctx.Err()
}

// await returns the seconds from start until done, or report.Never.
func await(ctx context.Context, start time.Time, limit time.Duration, done func() bool) (float64, error) {
	for !done() {
		if time.Since(start) > limit {
			return report.Never, nil
		}
		if err := sleep(ctx, 2*time.Millisecond); err != nil {
			return 0, err
		}
	}
	return time.Since(start).Seconds(), nil
}
