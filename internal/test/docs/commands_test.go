package docs

import (
	"fmt"
	"io/fs"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/bench"
	"broadside/internal/test/rig/bench/report"
)

// foreignFlags are those of rsync and SUMO that the prose names without their program.
var foreignFlags = []string{"--no-whole-file", "--recursive", "--fcd-output.geo"}

var (
	span       = regexp.MustCompile("`([^`]+)`")
	formatLine = regexp.MustCompile(`^broadside \w+ (\d+|N)$`) // the first line of a stored file
)

func TestCommandsExist(t *testing.T) {
	n := newNames(t)
	for page, text := range read(t, ".md") {
		for _, b := range Page(text).Blocks() {
			for line := range strings.Lines(b.Text) {
				if line, prompted := strings.CutPrefix(line, "$ "); b.Language == "sh" || prompted {
					if err := n.checkLine(line); err != nil {
						t.Errorf("%s: %s: %v", page, strings.TrimSpace(line), err)
					}
				}
			}
		}
		for _, match := range span.FindAllStringSubmatch(fenced.ReplaceAllString(text, ""), -1) {
			if err := n.checkSpan(strings.ReplaceAll(match[1], `\|`, "|")); err != nil {
				t.Errorf("%s: %s: %v", page, match[0], err)
			}
		}
	}

	for _, wrong := range []string{
		"broadside sync", "broadside ca make", "sudo broadside status --follow", "true && broadside-sim plan --seeds 4", "cal put FILE [--for 1s]",
		"--no-such-flag", "make nothing", "make image ARCHES=all", "make bench BENCH='-tool rsync'", "make bench BENCH='-scenarios steady,none'",
		"go run ./cmd/broadside show", "go test ./nowhere", "go test ./bulk -run - -bench Scale", "BROADSIDE_NEVER=1 go test ./bulk", "tools/none FILE",
	} {
		if n.checkSpan(wrong) == nil {
			t.Errorf("%q would pass", wrong)
		}
	}
}

// names holds the commands, flags, make targets and sources that a command line in the manual may name.
type names struct {
	commands  map[string]usage // by their words, as in "broadside ca init"
	makefiles string
	sources   map[string]string
}

type usage struct{ subcommands, flags []string }

var (
	listedCommands = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	listedFlag     = regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[\w-]+)`)
)

func newNames(t *testing.T) names {
	t.Helper()
	must.NoError(t, build())
	n := names{commands: map[string]usage{}, sources: read(t, ".go")}
	n.makefiles = read(t, "Makefile")["Makefile"] + read(t, ".mk")["deploy/image/image.mk"]
	n.learn(t, "broadside")
	n.learn(t, "broadside-sim")
	return n
}

func (n names) learn(t *testing.T, words ...string) {
	t.Helper()
	help, err := exec.CommandContext(t.Context(), filepath.Join(bin, words[0]), slices.Concat(words[1:], []string{"--help"})...).Output()
	must.NoError(t, err)
	var u usage
	for _, match := range listedFlag.FindAllSubmatch(help, -1) {
		u.flags = append(u.flags, string(match[1]))
	}
	if list := listedCommands.FindSubmatch(help); list != nil {
		for line := range strings.Lines(string(list[1])) {
			name := strings.Fields(line)[0]
			u.subcommands = append(u.subcommands, name)
			n.learn(t, slices.Concat(words, []string{name})...)
		}
	}
	n.commands[strings.Join(words, " ")] = u
}

// checkSpan also takes a command without its program, and a flag without its command.
func (n names) checkSpan(text string) error {
	first, rest, _ := strings.Cut(text, " ")
	command, known := n.commands["broadside "+first]
	switch {
	case formatLine.MatchString(text) || slices.Contains(foreignFlags, first):
		return nil
	case known && (command.subcommands != nil || strings.Contains(rest, "--")):
		return n.checkLine("broadside " + text)
	case strings.HasPrefix(first, "--"):
		for _, u := range n.commands {
			if slices.Contains(u.flags, first) {
				return nil
			}
		}
		return fmt.Errorf("no command has the flag %s", first)
	}
	return n.checkLine(text)
}

var shellWord = regexp.MustCompile(`#.*|[;&|]+|(?:'[^']*'|"[^"]*"|[^\s;&|'"])+`)

// checkLine checks each command in a line. It parses only as much shell syntax as the manual uses.
func (n names) checkLine(line string) error {
	var words []string
	for _, word := range append(shellWord.FindAllString(line, -1), ";") {
		if !strings.ContainsAny(word[:1], "#;&|") {
			words = append(words, strings.NewReplacer("'", "", `"`, "").Replace(word))
			continue
		}
		if err := n.check(words); err != nil {
			return err
		}
		words = nil
	}
	return nil
}

func (n names) check(words []string) error {
	if len(words) == 0 {
		return nil
	}
	switch first, rest := words[0], words[1:]; {
	case slices.Contains([]string{"sudo", "do", "then", "if", "until", "while"}, first):
		return n.check(rest)
	case strings.Contains(first, "="):
		if name, _, _ := strings.Cut(first, "="); strings.HasPrefix(name, "BROADSIDE_") && !n.declares("", `"`+name+`"`) {
			return fmt.Errorf("nothing reads %s", name)
		}
		return n.check(rest)
	case first == "broadside" || first == "broadside-sim":
		return n.checkProgram(first, rest)
	case first == "make":
		return n.checkMake(rest)
	case first == "go" && len(rest) > 1 && rest[0] == "run" && strings.HasPrefix(rest[1], "./cmd/"):
		return n.checkProgram(path.Base(rest[1]), rest[2:])
	case first == "go" && len(rest) > 0 && rest[0] == "test":
		return n.checkGoTest(rest[1:])
	case strings.HasPrefix(first, "tools/") || strings.HasPrefix(first, "deploy/"):
		_, err := fs.Stat(project, path.Clean(first))
		return err
	}
	return nil
}

func (n names) checkProgram(command string, args []string) error {
	for ; len(args) > 0 && n.commands[command].subcommands != nil && !strings.HasPrefix(args[0], "-"); args = args[1:] {
		command += " " + args[0]
	}
	u, ok := n.commands[command]
	if !ok {
		return fmt.Errorf("there is no command %q", command)
	}
	for _, arg := range args {
		if flag, _, _ := strings.Cut(strings.Trim(arg, "[]"), "="); strings.HasPrefix(flag, "--") && !slices.Contains(u.flags, flag) {
			return fmt.Errorf("%s has no flag %s", command, flag)
		}
	}
	return nil
}

func (n names) checkMake(args []string) error {
	for _, arg := range args {
		name, value, isVariable := strings.Cut(arg, "=")
		pattern := `(?m)^` + regexp.QuoteMeta(name) + `:`
		if isVariable {
			pattern = `\b` + regexp.QuoteMeta(name) + `\b`
		}
		if !regexp.MustCompile(pattern).MatchString(n.makefiles) {
			return fmt.Errorf("the Makefile has no %s", name)
		}
		if name == "BENCH" {
			if err := n.checkBench(strings.Fields(value)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (n names) checkBench(args []string) error {
	choices := map[string][]string{"-scenarios": bench.Scenarios(), "-tools": report.Tools}
	for i, arg := range args {
		if name, isFlag := strings.CutPrefix(arg, "-"); isFlag && name != "help" && !n.declares("internal/test/rig/bench/cmd", `"`+name+`", `) {
			return fmt.Errorf("the benchmark has no flag %s", arg)
		}
		if i == 0 || choices[args[i-1]] == nil {
			continue
		}
		for choice := range strings.SplitSeq(arg, ",") {
			if !slices.ContainsFunc(choices[args[i-1]], func(known string) bool { return strings.EqualFold(known, choice) }) {
				return fmt.Errorf("the benchmark's %s do not include %s", args[i-1], choice)
			}
		}
	}
	return nil
}

func (n names) checkGoTest(args []string) error {
	folder := ""
	if i := slices.IndexFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "./") && !strings.HasSuffix(arg, "...") }); i >= 0 {
		folder = path.Clean(args[i])
		if !n.declares(folder, `(?m)^package `) {
			return fmt.Errorf("there is no package %s", args[i])
		}
	}
	for i := 1; i < len(args); i++ {
		kind := map[string]string{"-run": "Test", "-bench": "Benchmark", "-fuzz": "Fuzz"}[args[i-1]]
		if kind == "" || slices.Contains([]string{"-", "^$", "NAME"}, args[i]) {
			continue
		}
		for choice := range strings.SplitSeq(args[i], "|") {
			name, _, _ := strings.Cut(strings.Trim(choice, "^$"), "/")
			if !n.declares(folder, `(?m)^func `+kind+`\w*`+strings.TrimPrefix(name, kind)) {
				return fmt.Errorf("no %s matches %s", kind, choice)
			}
		}
	}
	return nil
}

// declares reports whether a Go file in folder, or in any if that is empty, matches pattern.
func (n names) declares(folder, pattern string) bool {
	expression := regexp.MustCompile(pattern)
	for name, source := range n.sources {
		if (folder == "" || path.Dir(name) == folder) && expression.MatchString(source) {
			return true
		}
	}
	return false
}
