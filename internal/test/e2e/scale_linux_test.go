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

	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/testbed"
)

const (
	// Discovery starts at a random place, so the cost of finding a change is spread evenly
	// from nothing to a whole round. The mean of scaleTrials trials has an error of 7%.
	scaleTrials = 64
	scaleStarts = 5
	// timeApart is long enough out of range for a peer to be forgotten.
	timeApart = 2500 * time.Millisecond
)

// BenchmarkScale runs the real program on 10,000 and on 100,000 files, and reports how many
// times more each step costs with the larger number. A ratio of 10 is linear. It counts CPU
// time, and the two sizes take turns, so a busy machine matters little. It needs 2 GB of
// disk.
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
		inTurn(1, func(r *scaleRun) {
			must.NoError(r.b, errors.Join(r.sender.Stop(ctx), r.receiver.Stop(ctx), r.air.Close()))
		})
		cancel()
		for _, name := range few.names {
			small, large := few.mean(name), many.mean(name)
			fmt.Printf("%-32s %10.3f %10.3f %6.1f\n", name, small, large, large/small)
			b.ReportMetric(large/small, name+"-ratio")
		}
	}
}

// A scaleRun is a publisher, a sender that imports from it, and a receiver that gets files only by radio.
type scaleRun struct {
	b                *testing.B
	ctx              context.Context
	program          testbed.Program
	air              *air.Air
	count            int
	folder           string
	maps             *testbed.Provider
	sender, receiver *testbed.Device
	contactEnded     time.Time // when they last went out of range

	// news is a provider with one file, so that a trial need not publish all the other files again.
	news         *testbed.Provider
	newsFolder   string
	newsVersions int

	names   []string
	samples map[string][]float64
}

func newScaleRun(ctx context.Context, b *testing.B, count int) *scaleRun {
	r := &scaleRun{b: b, ctx: ctx, count: count, folder: b.TempDir(), newsFolder: b.TempDir(), samples: map[string][]float64{}}
	dir := b.TempDir()
	r.air = airtest.New(b, air.Config{Devices: 2, Rate: rate})
	var err error
	r.program, err = build()
	must.NoError(r.b, err)
	ca, err := r.program.NewCA(ctx, filepath.Join(dir, "ca"))
	must.NoError(r.b, err)
	r.maps, err = ca.Issue(ctx, "maps")
	must.NoError(r.b, err)
	r.news, err = ca.Issue(ctx, "news")
	must.NoError(r.b, err)
	for i, d := range []**testbed.Device{&r.sender, &r.receiver} {
		*d, err = r.program.NewDevice(filepath.Join(dir, strconv.Itoa(i)), r.air.Device(i), ca)
		must.NoError(r.b, err)
	}
	for i := range count {
		r.write(i)
	}
	return r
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
	must.NoError(r.b, os.MkdirAll(filepath.Dir(path), 0o755))
	must.NoError(r.b, os.WriteFile(path, generate(strconv.Itoa(i), 200), 0o644))
}

func (r *scaleRun) publishAndImport(what string) {
	for _, args := range [][]string{
		{"publish", "--key", r.maps.Key, "--repo", r.maps.Repo, r.folder},
		{"import", "--config", r.sender.ConfigFile(), r.maps.Repo},
	} {
		// A child's peak memory starts at the peak of this process, so reset that first.
		debug.FreeOSMemory()
		must.NoError(r.b, os.WriteFile("/proc/self/clear_refs", []byte("5"), 0))
		cmd := exec.CommandContext(r.ctx, string(r.program), args...)
		must.NoError(r.b, cmd.Run())
		r.note(args[0]+"-"+what+"-s", (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds())
		r.note(args[0]+"-"+what+"-MB", float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6)
	}
}

func (r *scaleRun) peakMB(d *testbed.Device) float64 {
	u, err := d.Usage()
	must.NoError(r.b, err)
	return float64(u.PeakRSS) / 1e6
}

func (r *scaleRun) cpu(d *testbed.Device) time.Duration {
	cpu, err := d.ExactCPU()
	must.NoError(r.b, err)
	return cpu
}

func (r *scaleRun) poll(every time.Duration, done func() bool) {
	for !done() {
		must.NoError(r.b, r.ctx.Err())
		time.Sleep(every)
	}
}

func (r *scaleRun) startUp() {
	must.NoError(r.b, r.sender.Launch())
	// Poll rarely, and with a request whose cost does not depend on the number of files.
	r.poll(50*time.Millisecond, func() bool {
		_, err := r.sender.Subscriptions(r.ctx)
		return err == nil
	})
	r.note("start-s", r.cpu(r.sender).Seconds())
	r.note("start-MB", r.peakMB(r.sender))
	must.NoError(r.b, r.sender.Stop(r.ctx))
}

func (r *scaleRun) firstSync() {
	must.NoError(r.b, errors.Join(r.sender.Start(r.ctx), r.receiver.Start(r.ctx)))
	r.contactEnded = time.Now() // makes meet pause, so that the scrub can do its first stat check
	r.meet("first-sync", 200*time.Millisecond, r.installed(r.count))
	r.note("first-sync-MB", r.peakMB(r.receiver))
}

func (r *scaleRun) addName() {
	must.NoError(r.b, r.sender.Stop(r.ctx))
	r.write(r.count)
	r.publishAndImport("name")
	must.NoError(r.b, r.sender.Start(r.ctx))
	r.contactEnded = time.Now()
	r.meet("find-name", 50*time.Millisecond, r.installed(r.count+1))
}

func (r *scaleRun) installed(versions int) func() bool {
	return func() bool { return strings.Count(r.receiver.Log(), "file updated") >= versions }
}

func (r *scaleRun) addNews() {
	arrived := r.reviseNews()
	must.NoError(r.b, r.air.AllInRange())
	r.poll(50*time.Millisecond, arrived)
	r.endContact()
}

func (r *scaleRun) findChange() { r.meet("find-change", 5*time.Millisecond, r.reviseNews()) }

// reviseNews imports a new version into the sender. It returns a function that reports
// whether the receiver has it.
func (r *scaleRun) reviseNews() func() bool {
	r.newsVersions++
	content := generate("news"+strconv.Itoa(r.newsVersions), 200)
	must.NoError(r.b, os.WriteFile(filepath.Join(r.newsFolder, "today"), content, 0o644))
	must.NoError(r.b, r.news.Publish(r.ctx, r.newsFolder))
	must.NoError(r.b, r.sender.Import(r.ctx, r.news))
	return func() bool {
		got, _ := os.ReadFile(filepath.Join(r.receiver.FilesDir(), "news", "today")) // missing at first
		return bytes.Equal(got, content)
	}
}

func (r *scaleRun) endContact() {
	must.NoError(r.b, r.air.NoneInRange())
	r.contactEnded = time.Now()
}

// meet brings the devices into range for a new contact until done returns true, and records
// the CPU time and frames that it took.
func (r *scaleRun) meet(what string, every time.Duration, done func() bool) {
	frames := func() (sum uint64) {
		for _, d := range []*testbed.Device{r.sender, r.receiver} {
			s, err := d.Status(r.ctx)
			must.NoError(r.b, err)
			sum += s.Counters.FramesSent
		}
		return sum
	}
	cpu := func() time.Duration { return r.cpu(r.sender) + r.cpu(r.receiver) }
	time.Sleep(time.Until(r.contactEnded.Add(timeApart)))
	framesBefore, cpuBefore := frames(), cpu()
	must.NoError(r.b, r.air.AllInRange())
	r.poll(every, done)
	r.note(what+"-s", (cpu() - cpuBefore).Seconds())
	r.note(what+"-frames", float64(frames()-framesBefore))
	r.endContact()
}

// idle measures the CPU use of a daemon that has no peer, and therefore scrubs its store.
func (r *scaleRun) idle() {
	const length = 10 * time.Second
	time.Sleep(time.Until(r.contactEnded.Add(timeApart)))
	before := r.cpu(r.receiver)
	time.Sleep(length)
	r.note("idle-percent", 100*float64(r.cpu(r.receiver)-before)/float64(length))
}
