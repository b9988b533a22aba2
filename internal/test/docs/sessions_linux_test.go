package docs

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/need"
)

// scriptTimeout only turns a hang into a failure.
const scriptTimeout = 8 * time.Minute

var needs = regexp.MustCompile(`(?m)^# Needs: (.*)$`)

// isolated returns a command that runs as root in new namespaces, with no outside network. Every process
// that it starts ends when it does.
func isolated(ctx context.Context, args ...string) *exec.Cmd {
	flags := []string{"--mount", "--net", "--pid", "--kill-child", "--mount-proc"}
	if os.Geteuid() != 0 {
		flags = append(flags, "--map-root-user")
	}
	cmd := exec.CommandContext(ctx, "unshare", append(flags, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// TestPagesWork runs the scripts in testdata, which use the helpers in testdata/helpers.bash.
func TestPagesWork(t *testing.T) {
	need.NotShort(t, "needs root in a namespace")
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	need.Tools(t, "bash", "unshare", "nsenter", "ip")
	if out, err := isolated(t.Context(), "ip", "link", "add", "type", "veth").CombinedOutput(); err != nil {
		t.Logf("this user cannot make namespaces: %v: %s", err, out)
		need.Root(t)
	}
	must.NoError(t, build())
	root := need.ModuleRoot(t)
	for page, s := range sessions(t) {
		t.Run(strings.TrimSuffix(filepath.Base(page), ".md"), func(t *testing.T) {
			t.Parallel()
			if match := needs.FindStringSubmatch(s.script); match != nil {
				need.Tools(t, strings.Fields(match[1])...)
			}
			s.run(t, root, filepath.Base(t.Name())+".sh")
		})
	}
}

func (s session) run(t *testing.T, root, script string) {
	blocks := t.TempDir()
	file := func(phrase string) string { return filepath.Join(blocks, strings.ReplaceAll(phrase, "/", "_")) }
	for phrase, b := range s.blocks {
		must.NoError(t, os.WriteFile(file(phrase), []byte(b.Text), 0o644))
	}
	ctx, cancel := context.WithTimeout(t.Context(), scriptTimeout)
	defer cancel()
	cmd := isolated(ctx, "bash", "testdata/enter.bash", script)
	cmd.Env = append(environment(), "GOPROXY=off", "PATH="+bin+":"+os.Getenv("PATH"), "checkout="+root, "blocks="+blocks)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for phrase := range s.blocks {
		if _, err := os.Stat(file(phrase) + ".used"); err != nil {
			t.Errorf("the script never came to the block with %q", phrase)
		}
	}
}
