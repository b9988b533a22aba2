package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/testbed"
)

const (
	// Discovery starts at a random place, so the cost of finding a change is spread
	// evenly from nothing to a whole round. The mean of this many has an error of 7%.
	scaleTrials = 64
	scaleStarts = 5
	// apart is long enough for a peer to be forgotten.
	apart = 2500 * time.Millisecond
)

// BenchmarkScale runs the real program on 10,000 and on 100,000 files, and reports
// how many times more each step costs with the second: 10 is linear. It counts CPU
// time, and the two take turns, so a busy machine matters little. It needs 2 GB of disk.
func BenchmarkScale(b *testing.B) {
	for b.Loop() {
		ctx, cancel := context.WithTimeout(b.Context(), 30*time.Minute)
		few, many := newScaleRun(ctx, b, 10_000), newScaleRun(ctx, b, 100_000)
		inTurn := func(times int, step func(*scaleRun)) {
			for range times {
				step(few)
				step(many)
			}
		}
		inTurn(1, func(r *scaleRun) { r.publishAndImport("first") })
		inTurn(scaleStarts, (*scaleRun).startUp)
		inTurn(1, (*scaleRun).firstSync)
		inTurn(1, (*scaleRun).addName)
		inTurn(1, (*scaleRun).idle)
		inTurn(1, (*scaleRun).addNews)
		inTurn(scaleTrials, (*scaleRun).findChange)
		inTurn(1, func(r *scaleRun) { r.check(errors.Join(r.giver.Stop(ctx), r.taker.Stop(ctx), r.air.Close())) })
		cancel()
		for _, name := range few.names {
			small, large := few.mean(name), many.mean(name)
			fmt.Printf("%-32s %10.3f %10.3f %6.1f\n", name, small, large, large/small)
			b.ReportMetric(large/small, name+"-ratio")
		}
	}
}

// A scaleRun is a publisher, a device that imports, and one that has only its radio.
type scaleRun struct {
	b            *testing.B
	ctx          context.Context
	program      testbed.Program
	air          *air.Air
	count        int
	folder       string
	maps         *testbed.Provider
	giver, taker *testbed.Device
	parted       time.Time // when they last went out of range

	// news has one file, so that a trial need not publish all the others again.
	news       *testbed.Provider
	newsFolder string
	editions   int

	names   []string
	samples map[string][]float64
}

func newScaleRun(ctx context.Context, b *testing.B, count int) *scaleRun {
	r, dir := &scaleRun{b: b, ctx: ctx, count: count, folder: b.TempDir(), newsFolder: b.TempDir(), samples: map[string][]float64{}}, b.TempDir()
	r.air = airtest.New(b, air.Config{Devices: 2, Rate: rate})
	var err error
	r.program, err = build()
	r.check(err)
	ca, err := r.program.NewCA(ctx, filepath.Join(dir, "ca"))
	r.check(err)
	r.maps, err = ca.Issue(ctx, "maps")
	r.check(err)
	r.news, err = ca.Issue(ctx, "news")
	r.check(err)
	for i, d := range []**testbed.Device{&r.giver, &r.taker} {
		*d, err = r.program.NewDevice(filepath.Join(dir, strconv.Itoa(i)), r.air.Device(i), ca)
		r.check(err)
	}
	for i := range count {
		r.write(i)
	}
	return r
}

func (r *scaleRun) check(err error) {
	r.b.Helper()
	if err != nil {
		r.b.Fatal(err)
	}
}

func (r *scaleRun) note(name string, value float64) {
	if r.samples[name] == nil {
		r.names = append(r.names, name)
	}
	r.samples[name] = append(r.samples[name], value)
}

func (r *scaleRun) mean(name string) (mean float64) {
	for _, value := range r.samples[name] {
		mean += value / float64(len(r.samples[name]))
	}
	return mean
}

func (r *scaleRun) write(i int) {
	path := filepath.Join(r.folder, "tiles", strconv.Itoa(i/100), strconv.Itoa(i)+".pbf")
	r.check(os.MkdirAll(filepath.Dir(path), 0o755))
	r.check(os.WriteFile(path, generate(strconv.Itoa(i), 200), 0o644))
}

func (r *scaleRun) publishAndImport(what string) {
	for _, args := range [][]string{
		{"publish", "--key", r.maps.Key, "--repo", r.maps.Repo, r.folder},
		{"import", "--config", r.giver.ConfigFile(), r.maps.Repo},
	} {
		// A child's peak memory starts at this process's, so bring that down.
		debug.FreeOSMemory()
		r.check(os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
		cmd := exec.CommandContext(r.ctx, string(r.program), args...)
		r.check(cmd.Run())
		r.note(args[0]+"-"+what+"-s", (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds())
		r.note(args[0]+"-"+what+"-MB", float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6)
	}
}

func (r *scaleRun) peakMB(d *testbed.Device) float64 {
	u, err := d.Usage()
	r.check(err)
	return float64(u.PeakRSS) / 1e6
}

func (r *scaleRun) cpu(d *testbed.Device) time.Duration {
	cpu, err := d.ExactCPU()
	r.check(err)
	return cpu
}

func (r *scaleRun) poll(every time.Duration, done func() bool) {
	for !done() {
		r.check(r.ctx.Err())
		time.Sleep(every)
	}
}

func (r *scaleRun) startUp() {
	r.check(r.giver.Launch())
	// Seldom, and nothing that costs the daemon time for each file.
	r.poll(50*time.Millisecond, func() bool {
		_, err := r.giver.Subscriptions(r.ctx)
		return err == nil
	})
	r.note("start-s", r.cpu(r.giver).Seconds())
	r.note("start-MB", r.peakMB(r.giver))
	r.check(r.giver.Stop(r.ctx))
}

func (r *scaleRun) firstSync() {
	r.check(errors.Join(r.giver.Start(r.ctx), r.taker.Start(r.ctx)))
	r.parted = time.Now() // a pause, for the scrub's first look
	r.meet("first-sync", 200*time.Millisecond, r.installed(r.count))
	r.note("first-sync-MB", r.peakMB(r.taker))
}

func (r *scaleRun) addName() {
	r.check(r.giver.Stop(r.ctx))
	r.write(r.count)
	r.publishAndImport("name")
	r.check(r.giver.Start(r.ctx))
	r.parted = time.Now()
	r.meet("find-name", 50*time.Millisecond, r.installed(r.count+1))
}

func (r *scaleRun) installed(versions int) func() bool {
	return func() bool { return strings.Count(r.taker.Log(), "file updated") >= versions }
}

func (r *scaleRun) addNews() {
	arrived := r.reviseNews()
	r.check(r.air.AllInRange())
	r.poll(50*time.Millisecond, arrived)
	r.part()
}

func (r *scaleRun) findChange() { r.meet("find-change", 5*time.Millisecond, r.reviseNews()) }

// reviseNews hands the giver a new version, and returns a test of whether the taker has it.
func (r *scaleRun) reviseNews() func() bool {
	r.editions++
	content := generate("news"+strconv.Itoa(r.editions), 200)
	r.check(os.WriteFile(filepath.Join(r.newsFolder, "today"), content, 0o644))
	r.check(r.news.Publish(r.ctx, r.newsFolder))
	r.check(r.giver.Import(r.ctx, r.news))
	return func() bool {
		got, _ := os.ReadFile(filepath.Join(r.taker.FilesDir(), "news", "today")) // missing at first
		return bytes.Equal(got, content)
	}
}

func (r *scaleRun) part() {
	r.check(r.air.NoneInRange())
	r.parted = time.Now()
}

// meet brings the devices into range for a new contact, until done.
func (r *scaleRun) meet(what string, every time.Duration, done func() bool) {
	frames := func() (sum uint64) {
		for _, d := range []*testbed.Device{r.giver, r.taker} {
			s, err := d.Status(r.ctx)
			r.check(err)
			sum += s.Counters.FramesSent
		}
		return sum
	}
	cpu := func() time.Duration { return r.cpu(r.giver) + r.cpu(r.taker) }
	time.Sleep(time.Until(r.parted.Add(apart)))
	framesBefore, cpuBefore := frames(), cpu()
	r.check(r.air.AllInRange())
	r.poll(every, done)
	r.note(what+"-s", (cpu() - cpuBefore).Seconds())
	r.note(what+"-frames", float64(frames()-framesBefore))
	r.part()
}

// idle measures a daemon that has no peer, and so scrubs its store.
func (r *scaleRun) idle() {
	const length = 10 * time.Second
	time.Sleep(time.Until(r.parted.Add(apart)))
	before := r.cpu(r.taker)
	time.Sleep(length)
	r.note("idle-percent", 100*float64(r.cpu(r.taker)-before)/float64(length))
}
