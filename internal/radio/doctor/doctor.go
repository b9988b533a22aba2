// Package doctor says why a machine or card will not sync, and what to do. It
// changes nothing, runs no program, and needs no privilege.
package doctor

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"

	"broadside/internal/config"
	"broadside/internal/status"
)

// A Verdict is how much a finding matters.
type Verdict string

// The verdicts.
const (
	OK   Verdict = "ok"
	Warn Verdict = "warn"
	Fail Verdict = "FAIL" // the device will not sync
)

// A Finding is the result of one check. Its texts may hold what a stranger wrote.
type Finding struct {
	Verdict Verdict
	Topic   string
	Text    string
	Hint    string // the next step; empty if all is well
}

// A Report is what Examine found.
type Report struct {
	Findings []Finding
	Running  bool // a daemon answers
}

// An exam is one run of the checks, each of which may use what earlier ones learned.
type exam struct {
	root     fs.FS          // the machine's /
	cfg      *config.Config // nil if it cannot be had
	daemon   *status.Status // nil if none answers
	service  bool           // the packaged unit is installed, and uses this configuration
	findings []Finding
}

// Examine checks the device that the file at path configures.
func Examine(ctx context.Context, path string) Report {
	e := &exam{root: os.DirFS("/")}
	if runtime.GOOS != "linux" {
		e.add(Fail, "system", "Run the device on Linux, such as a Raspberry Pi. `ca`, `publish` and `demo` work here.",
			"a device needs Linux, and this is %s", runtime.GOOS)
		return Report{Findings: e.findings}
	}
	e.checkDaemon(ctx, e.checkConfig(path))
	e.checkRights()
	e.checkStore()
	e.checkRadio()
	e.checkExposure()
	return Report{e.findings, e.daemon != nil}
}

func (e *exam) add(v Verdict, topic, hint, format string, args ...any) {
	e.findings = append(e.findings, Finding{v, topic, fmt.Sprintf(format, args...), hint})
}

func (e *exam) ok(topic, format string, args ...any) { e.add(OK, topic, "", format, args...) }

// read returns "" for a file that cannot be read. Paths have no leading slash.
func (e *exam) read(path string) string {
	data, _ := fs.ReadFile(e.root, path)
	return string(data)
}

func (e *exam) exists(paths ...string) bool {
	return slices.ContainsFunc(paths, func(path string) bool {
		_, err := fs.Stat(e.root, path)
		return err == nil
	})
}

func (e *exam) glob(pattern string) []string {
	paths, _ := fs.Glob(e.root, pattern) // the patterns are constants
	return paths
}
