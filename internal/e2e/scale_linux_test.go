package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/rig/air"
	"broadside/internal/rig/air/airtest"
	"broadside/internal/rig/fleet"
)

// BenchmarkScale runs the real program on 10,000 and on 100,000 files, and reports
// how many times more each step costs with the second: 10 is linear. It counts CPU
// time, so a busy machine matters little. It needs 2 GB of disk.
func BenchmarkScale(b *testing.B) {
	for b.Loop() {
		few, many := measureScale(b, 10_000), measureScale(b, 100_000)
		for i, f := range few {
			fmt.Printf("%-32s %10.3f %10.3f\n", f.name, f.value, many[i].value)
			b.ReportMetric(many[i].value/f.value, f.name+"-ratio")
		}
	}
}

type figure struct {
	name  string
	value float64
}

// A scaleRun is a publisher, a device that imports, and one that has only its radio.
type scaleRun struct {
	b            *testing.B
	ctx          context.Context
	program      fleet.Program
	air          *air.Air
	folder       string
	maps         *fleet.Provider
	giver, taker *fleet.Device
	figures      []figure
}

func measureScale(b *testing.B, count int) []figure {
	ctx, cancel := context.WithTimeout(b.Context(), 30*time.Minute)
	defer cancel()
	r := newScaleRun(ctx, b)
	for i := range count {
		r.write(i, "first")
	}
	r.publishAndImport("first")
	r.startUp()
	r.check(r.taker.Start(ctx))
	r.meet("first-sync", count)

	r.check(r.giver.Stop(ctx))
	r.write(count/2, "second")
	r.publishAndImport("change")
	r.check(r.giver.Start(ctx))
	r.meet("discover-change", count+1)

	r.check(r.giver.Stop(ctx))
	r.write(count, "first")
	r.check(r.maps.Publish(ctx, r.folder))
	r.check(r.giver.Import(ctx, r.maps))
	r.check(r.giver.Start(ctx))
	r.meet("discover-name", count+2)
	r.idle()
	r.check(r.air.Close())
	return r.figures
}

func newScaleRun(ctx context.Context, b *testing.B) *scaleRun {
	r, dir := &scaleRun{b: b, ctx: ctx, folder: b.TempDir()}, b.TempDir()
	r.air = airtest.New(b, air.Config{Devices: 2, Rate: rate})
	var err error
	r.program, err = build()
	r.check(err)
	ca, err := r.program.NewCA(ctx, filepath.Join(dir, "ca"))
	r.check(err)
	r.maps, err = ca.Issue(ctx, "maps")
	r.check(err)
	for i, d := range []**fleet.Device{&r.giver, &r.taker} {
		*d, err = r.program.NewDevice(filepath.Join(dir, strconv.Itoa(i)), r.air.Device(i), ca)
		r.check(err)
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
	r.figures = append(r.figures, figure{name, value})
}

func (r *scaleRun) write(i int, edition string) {
	path := filepath.Join(r.folder, "tiles", strconv.Itoa(i/100), strconv.Itoa(i)+".pbf")
	r.check(os.MkdirAll(filepath.Dir(path), 0o755))
	r.check(os.WriteFile(path, generate(edition+strconv.Itoa(i), 200), 0o644))
}

func (r *scaleRun) publishAndImport(what string) {
	for _, args := range [][]string{
		{"publish", "--key", r.maps.Key, "--repo", r.maps.Repo, r.folder},
		{"import", "--config", r.giver.ConfigFile(), r.maps.Repo},
	} {
		cmd := exec.CommandContext(r.ctx, string(r.program), args...)
		r.check(cmd.Run())
		r.note(args[0]+"-"+what+"-s", (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds())
		r.note(args[0]+"-"+what+"-MB", float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)*1024/1e6)
	}
}

func (r *scaleRun) peakMB(d *fleet.Device) float64 {
	u, err := d.Usage()
	r.check(err)
	return float64(u.PeakRSS) / 1e6
}

func (r *scaleRun) cpu(d *fleet.Device) time.Duration {
	cpu, err := d.ExactCPU()
	r.check(err)
	return cpu
}

// poll asks seldom, and nothing that costs the daemon time for each file.
func (r *scaleRun) poll(done func() bool) {
	for !done() {
		r.check(r.ctx.Err())
		time.Sleep(100 * time.Millisecond)
	}
}

func (r *scaleRun) startUp() {
	r.check(r.giver.Launch())
	r.poll(func() bool {
		_, err := r.giver.Subscriptions(r.ctx)
		return err == nil
	})
	r.note("start-s", r.cpu(r.giver).Seconds())
	r.note("start-MB", r.peakMB(r.giver))
}

// meet brings the devices into range until the taker has installed so many versions.
func (r *scaleRun) meet(what string, installs int) {
	frames := func() (sum uint64) {
		for _, d := range []*fleet.Device{r.giver, r.taker} {
			s, err := d.Status(r.ctx)
			r.check(err)
			sum += s.Counters.FramesSent
		}
		return sum
	}
	cpu := func() time.Duration { return r.cpu(r.giver) + r.cpu(r.taker) }
	time.Sleep(3 * time.Second) // for the last contact to end, and the scrub's first look
	framesBefore, cpuBefore := frames(), cpu()
	r.check(r.air.AllInRange())
	r.poll(func() bool { return strings.Count(r.taker.Log(), "file updated") >= installs })
	r.note(what+"-s", (cpu() - cpuBefore).Seconds())
	r.note(what+"-frames", float64(frames()-framesBefore))
	r.note(what+"-MB", r.peakMB(r.taker))
	r.check(r.air.NoneInRange())
}

// idle measures a daemon that has no peer, and so scrubs its store.
func (r *scaleRun) idle() {
	const length = 10 * time.Second
	time.Sleep(3 * time.Second)
	before := r.cpu(r.taker)
	time.Sleep(length)
	r.note("idle-percent", 100*float64(r.cpu(r.taker)-before)/float64(length))
}
