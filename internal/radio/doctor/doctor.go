// Package doctor finds out why a machine or card does not sync, and says what to do about
// it. It changes nothing, runs no program, and needs no privilege.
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

// A Finding is the result of one check. Its texts may include untrusted input.
type Finding struct {
	Verdict Verdict
	Topic   string
	Text    string
	Hint    string // the next step; empty if all is well
}

// A Report is what Examine found.
type Report struct {
	Findings []Finding
	Running  bool // whether a daemon answered
}

// A checker is one run of the checks. Each check may use what earlier ones found.
type checker struct {
	root     fs.FS          // the machine's root directory
	cfg      *config.Config // nil if the configuration cannot be loaded
	daemon   *status.Status // nil if no daemon answers
	service  bool           // the packaged unit is installed, and uses this configuration
	findings []Finding
}

// Examine checks the device that the file at path configures.
func Examine(ctx context.Context, path string) Report {
	c := &checker{root: os.DirFS("/")}
	if runtime.GOOS != "linux" {
		c.add(Fail, "system", "Run the device on Linux, such as a Raspberry Pi. `ca`, `publish` and `demo` work here.",
			"a device needs Linux, and this is %s", runtime.GOOS)
		return Report{Findings: c.findings}
	}
	c.checkDaemon(ctx, c.checkConfig(path))
	c.checkRights()
	c.checkStore()
	c.checkRadio()
	c.checkExposure()
	return Report{c.findings, c.daemon != nil}
}

func (c *checker) add(v Verdict, topic, hint, format string, args ...any) {
	c.findings = append(c.findings, Finding{v, topic, fmt.Sprintf(format, args...), hint})
}

func (c *checker) ok(topic, format string, args ...any) { c.add(OK, topic, "", format, args...) }

// read returns a file's content, or "" if it cannot be read. Paths have no leading slash.
func (c *checker) read(path string) string {
	data, _ := fs.ReadFile(c.root, path)
	return string(data)
}

func (c *checker) exists(paths ...string) bool {
	return slices.ContainsFunc(paths, func(path string) bool {
		_, err := fs.Stat(c.root, path)
		return err == nil
	})
}

func (c *checker) glob(pattern string) []string {
	paths, _ := fs.Glob(c.root, pattern) // the patterns are constants
	return paths
}
