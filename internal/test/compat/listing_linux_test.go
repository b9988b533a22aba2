package compat

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

var add = flag.Bool("add", false, "add this build's new names to testdata/promised")

// TestPromisedNames compares each list of this build's names with its listing in
// testdata/promised. A listing may only grow.
func TestPromisedNames(t *testing.T) {
	for name, list := range map[string]func(*testing.T) []string{
		"go": listAPI, "commands": listCommands, "keys": listKeys, "routes": routes, "json": listFields, "words": listWords,
	} {
		t.Run(name, func(t *testing.T) {
			path := "testdata/promised/" + name + ".txt"
			text, err := os.ReadFile(path)
			if !*add {
				must.NoError(t, err)
			}
			promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
			broken, added := compare(promised, list(t))
			if len(broken) > 0 {
				t.Fatalf("%s promises what this build does not keep:\n%s\n\nIt has these instead:\n%s", path, strings.Join(broken, "\n"), strings.Join(added, "\n"))
			}
			if *add {
				workspace{t: t, dir: "."}.write(path, []byte(strings.Join(without(append(promised, added...), nil), "\n")+"\n"))
			} else if len(added) > 0 {
				t.Errorf("%s lacks:\n%s\n\nIf these are to be kept for good, run: go test ./internal/test/compat -run TestPromisedNames -add", path, strings.Join(added, "\n"))
			}
		})
	}
}

// compare returns the promised lines that no longer hold, and those that are not promised yet.
func compare(promised, now []string) (broken, added []string) {
	broken = slices.DeleteFunc(without(promised, now), func(line string) bool {
		everywhere, _, _ := strings.Cut(line, onlyOn)
		return slices.Contains(now, everywhere)
	})
	for _, line := range now {
		if strings.Contains(line, "invalid type") {
			broken = append(broken, line)
		}
	}
	return broken, without(now, promised)
}

func TestCompareNoticesEveryDifference(t *testing.T) {
	broken, added := compare([]string{"kept", "gone", "spread" + onlyOn + "a", "shrunk"}, []string{"kept", "new", "spread", "shrunk" + onlyOn + "a"})
	if !slices.Equal(broken, []string{"gone", "shrunk"}) || !slices.Equal(added, []string{"new", "shrunk" + onlyOn + "a", "spread"}) {
		t.Errorf("broken %q, added %q", broken, added)
	}
}

func listKeys(t *testing.T) (lines []string) {
	for key, value := range defaults(t) {
		lines = append(lines, key+" = "+value)
	}
	return lines
}

// listCommands returns the commands and flags that --help shows for both programs, and some
// of their exit statuses.
func listCommands(t *testing.T) (lines []string) {
	w := newWorkspace(t)
	for queue := []string{"broadside", "broadside-sim"}; len(queue) > 0; queue = queue[1:] {
		below, flags := parseHelp(string(w.run(queue[0] + " --help")))
		lines = append(lines, queue[0])
		for _, name := range below {
			queue = append(queue, queue[0]+" "+name)
		}
		for _, flag := range flags {
			lines = append(lines, queue[0]+" "+flag)
		}
	}
	for _, line := range []string{
		"broadside version", "broadside status --config absent.toml", "broadside", "broadside absent", "broadside import", "broadside files --absent",
		"broadside-sim version", "broadside-sim run absent.csv", "broadside-sim", "broadside-sim run --size 20",
	} {
		_, _, status := w.try(line)
		lines = append(lines, fmt.Sprintf("exit status %d: %s", status, line))
	}
	return lines
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) `)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S+)?  .*?(?: \(default ([\d"\[t]\S*)\))?$`)
)

// parseHelp returns the commands and flags in a help text. It leaves out what is only for
// people: descriptions, and the placeholders for values.
func parseHelp(help string) (commands, flags []string) {
	_, list, _ := strings.Cut(help, "\nAvailable Commands:\n")
	list, _, _ = strings.Cut(list, "\n\n")
	for _, match := range helpCommand.FindAllStringSubmatch(list, -1) {
		commands = append(commands, match[1])
	}
	_, list, _ = strings.Cut(help, "\nFlags:\n")
	for _, match := range helpFlag.FindAllStringSubmatch(list, -1) {
		short, flag, value, preset := match[1], match[2], match[3], match[4]
		if flag == "--help" {
			continue
		}
		if value != "" {
			flag += " VALUE"
		}
		if preset != "" && match[2] != "--config" { // the default of --config depends on the boot partition
			flag += ", by default " + preset
		}
		flags = append(flags, flag)
		if short != "" {
			flags = append(flags, short+" for "+match[2])
		}
	}
	return commands, flags
}

func TestHelpIsRead(t *testing.T) {
	commands, flags := parseHelp(`Usage:
  p [command]

Available Commands:
  run         Go on
  sub-part    Do a part

Flags:
  -n, --dry-run       change nothing
      --grace time    keep this long (default "7d")
      --within time   how long (default the whole trace)

Global Flags:
      --repo folder   where
`)
	want := []string{"--dry-run", "-n for --dry-run", `--grace VALUE, by default "7d"`, "--within VALUE", "--repo VALUE"}
	if !slices.Equal(commands, []string{"run", "sub-part"}) || !slices.Equal(flags, want) {
		t.Errorf("commands %q, flags %q", commands, flags)
	}
}
