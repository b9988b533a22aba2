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
	// runTimeout is generous. Its only purpose is to turn a hang into a failure.
	runTimeout = 5 * time.Minute
	// retryPeriod is the time between TCP's attempts to connect. It is also a multiple of
	// the other tools' periods.
	retryPeriod = time.Second
	// drainTime lets a receiver work through what arrived before the contact ended.
	drainTime = 300 * time.Millisecond
)

// A run is a trial in progress. The runs of a batch wait for each other before and after
// their contacts, so that the setup or the checks of one run never fall within the contact
// of another.
type run struct {
	dir          string
	number       int
	ready, ended barrier
	rigs         []interface{ Close() error }
}

type barrier struct {
	arrive func() // safe to call more than once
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

func (b *bench) runBatch(ctx context.Context, scenario string, batch []trial) error {
	var ready, ended, done sync.WaitGroup
	runs, values, errs := make([]run, len(batch)), make([]report.Values, len(batch)), make([]error, len(batch))
	for i, t := range batch {
		runs[i] = run{dir: filepath.Join(b.dir, fmt.Sprint(i)), number: t.number, ready: newBarrier(&ready), ended: newBarrier(&ended)}
	}
	for i, t := range batch {
		done.Go(func() { values[i], errs[i] = runs[i].do(ctx, t.measure) })
	}
	done.Wait()
	for i, t := range batch {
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
	ctx, cancel := context.WithTimeout(ctx, runTimeout)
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

// begin flushes the run's files to disk, where they cannot slow down a store that syncs the
// file system, and waits until the whole batch is set up. Then it waits for a random part of
// retryPeriod.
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
	return sleep(ctx, rand.N(retryPeriod))
}

// end waits until all contacts of the batch are over.
func (r *run) end(ctx context.Context) error {
	err := sleep(ctx, drainTime)
	r.ended.wait()
	return err
}

// channel makes a channel at the best rate. It is closed when the run ends.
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
