package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"time"

	"broadside/internal/base/osfile"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/bench/report"
	"broadside/internal/test/rig/bench/tool"
)

const (
	// patience only turns a hang into a failure.
	patience = 5 * time.Minute
	// phase is the period of TCP's attempts to connect, and a multiple of the others'.
	phase = time.Second
	// settle lets a receiver work through what arrived before the contact ended.
	settle = 300 * time.Millisecond
)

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
