package main

import (
	"bytes"
	"context"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"broadside/internal/status"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/air"
	"broadside/internal/test/rig/air/airtest"
	"broadside/internal/test/rig/need"
	"broadside/internal/test/rig/testbed"
)

// cloneScript clones the repository and copies the uncommitted changes too. In CI there are
// none.
const cloneScript = `
git clone --quiet "file://$1" "$2"; cd "$1"
git diff HEAD --binary | git -C "$2" apply --allow-empty
git ls-files -z --others --exclude-standard | xargs -0r cp --parents --target-directory="$2"`

func TestCloneBuildsTheSameBytesAndSyncs(t *testing.T) {
	need.Tools(t, "git")
	source := filepath.Join(tempDir(t), "some other place")
	mustRun(t, shell(t, cloneScript, need.ModuleRoot(t), source))
	ours, theirs := checkoutDeb(t), makeDeb(t, source, "umask 077; export TZ=Asia/Tokyo LC_ALL=C")
	mustRun(t, shell(t, `diff -r "$1" "$2"`, filepath.Dir(ours), filepath.Dir(theirs)))

	mustRun(t, exec.Command("make", "-C", source, "build"))
	channel := airtest.New(t, air.Config{Devices: 2, Rate: air.Unshaped})
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	defer cancel()
	program := testbed.Program(filepath.Join(source, "bin/broadside"))
	p := publish(ctx, t, program)
	var devices [2]*testbed.Device
	for i := range devices {
		var err error
		devices[i], err = program.NewDevice(tempDir(t), channel.Device(i), p.ca)
		must.NoError(t, err)
		must.NoError(t, devices[i].Start(ctx))
	}
	must.NoError(t, devices[0].Import(ctx, p.maps))
	must.NoError(t, channel.AllInRange())
	_, err := devices[1].Await(ctx, func(s status.Status) bool { return s.Files.Complete == 1 })
	must.NoError(t, err)
	mustRun(t, exec.Command("diff", "-r", p.files, filepath.Join(devices[1].FilesDir(), "maps")))
}

func TestCloneInstallsAndRunsTheDemoElsewhere(t *testing.T) {
	need.Tools(t, "git", "make")
	source, destination := filepath.Join(tempDir(t), "clone"), filepath.Join(tempDir(t), "staging area")
	mustRun(t, shell(t, cloneScript, need.ModuleRoot(t), source))
	mustRun(t, exec.Command("make", "-C", source, "install", "DESTDIR="+destination, "PREFIX=/opt/broadside"))
	must.NoError(t, os.RemoveAll(source))

	const script = `cd "$1"; PATH="$2/opt/broadside/bin"; broadside-sim --help; broadside demo`
	wantPhrases(t, mustRun(t, shell(t, script, tempDir(t), destination)), "broadside-sim", "byte for byte the same as what was published", "crossed as a patch")
}

func unpacked(t *testing.T) string {
	t.Helper()
	top := tempDir(t)
	mustRun(t, exec.Command("dpkg-deb", "--extract", checkoutDeb(t), top))
	return top
}

func TestBinaryIsStaticAndStripped(t *testing.T) {
	content, err := os.ReadFile(filepath.Join(unpacked(t), "usr/bin/broadside"))
	must.NoError(t, err)
	binary, err := elf.NewFile(bytes.NewReader(content))
	must.NoError(t, err)
	if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC }) {
		t.Error("it is linked dynamically")
	}
	if binary.Section(".symtab") != nil || binary.Section(".debug_info") != nil {
		t.Error("it is not stripped")
	}
}

func TestLintian(t *testing.T) {
	need.Tools(t, "lintian")
	t.Log(mustRun(t, exec.Command("lintian", "--allow-root", "--fail-on=error,warning", checkoutDeb(t))))
}

func TestManPageAndCompletion(t *testing.T) {
	need.Tools(t, "groff", "bash")
	top := unpacked(t)
	page := mustRun(t, shell(t, `zcat "$1" | groff -k -man -ww -Tascii -P-cbou`, top+"/usr/share/man/man1/broadside.1.gz"))
	wantPhrases(t, page, "broadside ca issue", "broadside config check", "--watch", "--config file")
	if strings.Contains(page, "warning:") || strings.Contains(page, "broadside service") {
		t.Errorf("a warning or a hidden command:\n%s", page)
	}
	// The script defines a stub for a function that normally comes from the package
	// bash-completion.
	const complete = `_get_comp_words_by_ref() { cur=unsub words=(broadside unsub) cword=1; }
		PATH=$1/usr/bin; . "$1/usr/share/bash-completion/completions/broadside"
		__start_broadside 2>/dev/null; echo "${COMPREPLY[@]}"`
	wantPhrases(t, mustRun(t, exec.Command("bash", "-c", complete, "bash", top)), "unsubscribe")
}

func TestUnitSecurityScores(t *testing.T) {
	need.Tools(t, "systemd-analyze")
	// The threshold is in tenths.
	for unit, threshold := range map[string]string{"broadside.service": "29", "broadside-import@.service": "29"} {
		path := filepath.Join(need.ModuleRoot(t), "systemd", unit)
		report := mustRun(t, exec.Command("systemd-analyze", "security", "--offline=true", "--threshold="+threshold, path))
		t.Log(report[strings.LastIndex(report, "\n")+1:])
	}
}

// The boot tests use a newer systemd than the oldest that the package accepts, so this test
// checks the unit's text for what the older ones need.
func TestServiceSuitsTheOldestSystemd(t *testing.T) {
	read := func(path string) string {
		content, err := os.ReadFile(filepath.Join(need.ModuleRoot(t), path))
		must.NoError(t, err)
		return string(content)
	}
	wantPhrases(t, read("deploy/debian/control"), "systemd (>= 247)")
	wantPhrases(t, read("systemd/broadside.service"),
		"\nRestart=on-failure\nRestartForceExitStatus=0 ",       // Before systemd 251, "always" repeats a skipped start.
		"\nSystemCallFilter=@system-service arm_fadvise64_64\n", // Before systemd 254, the group lacks this call.
	)
}

func TestUnitsAreValid(t *testing.T) {
	need.Tools(t, "systemd-analyze")
	if output := installedMachine(t).run(`systemd-analyze verify --man=no broadside.service broadside-card.service broadside-import@sda1.service`); strings.Contains(output, "broadside") {
		t.Error(output)
	}
}
