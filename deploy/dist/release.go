package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A release is what all the files of one build have in common.
type release struct {
	version string
	time    time.Time // the time of the source, which every file in a package gets
}

// debianVersion matches the versions that dpkg accepts for a package with no Debian revision.
var debianVersion = regexp.MustCompile(`^[0-9][0-9A-Za-z.+~]*$`)

func newRelease(version string) (r release, err error) {
	if r.time, err = sourceTime(); err != nil {
		return r, err
	}
	if version == "" {
		if version, err = gitVersion(r.time); err != nil {
			return r, fmt.Errorf("%w\nWithout git's history, name the version: make dist VERSION=1.2.3", err)
		}
	}
	r.version, err = normalVersion(version)
	return r, err
}

// normalVersion turns v1.2.3-rc1 into 1.2.3~rc1, which dpkg puts before 1.2.3.
func normalVersion(version string) (string, error) {
	normal := strings.ReplaceAll(strings.TrimPrefix(version, "v"), "-", "~")
	if !debianVersion.MatchString(normal) {
		return "", fmt.Errorf("%q is not a version such as 1.2.3 or 1.2.3-rc1", version)
	}
	return normal, nil
}

// gitVersion returns the last tag. If HEAD is a later commit, it adds that commit's time and
// hash, so that dpkg sees each later commit as an upgrade.
func gitVersion(committed time.Time) (string, error) {
	commit, err := runOutput(nil, "git", "rev-parse", "HEAD")
	if err != nil {
		return "", err
	}
	version, err := runOutput(nil, "git", "describe", "--tags", "--match=v[0-9]*", "--exact-match")
	if err != nil {
		if version, err = runOutput(nil, "git", "describe", "--tags", "--match=v[0-9]*", "--abbrev=0"); err != nil {
			version = "0.0.0"
		}
		version += "+git" + committed.Format("20060102150405") + "." + commit[:7]
	}
	changes, err := runOutput(nil, "git", "status", "--porcelain")
	if changes != "" {
		version += "+dirty"
	}
	return version, err
}

// sourceTime returns SOURCE_DATE_EPOCH if it is set, or else the time of the last commit. In
// an unpacked archive, which has no git history, it returns the time of go.mod.
func sourceTime() (time.Time, error) {
	text := os.Getenv("SOURCE_DATE_EPOCH")
	if text == "" {
		text, _ = runOutput(nil, "git", "log", "-1", "--no-show-signature", "--format=%ct")
	}
	if text == "" {
		info, err := os.Stat("go.mod")
		if err != nil {
			return time.Time{}, err
		}
		return info.ModTime().UTC().Truncate(time.Second), nil
	}
	seconds, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return time.Time{}, fmt.Errorf("SOURCE_DATE_EPOCH is %q, and must be a number of seconds", text)
	}
	return time.Unix(seconds, 0).UTC(), nil
}

// runOutput runs a program with env added to the environment, and returns its standard output.
func runOutput(env []string, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", program, args[0], err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}
