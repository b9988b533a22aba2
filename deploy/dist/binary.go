package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const (
	mainPackage    = "./cmd/broadside"
	plannerPackage = "./cmd/broadside-sim"
	maxBinaryBytes = 15_000_000
)

// A target is a system that a binary is built for.
type target struct {
	name     string // the file name of the binary
	os, arch string // the values of GOOS and GOARCH
	debian   string // the package's architecture, or empty for no package
}

var targets = []target{
	{"broadside-linux-armv6", "linux", "arm", "armhf"},
	{"broadside-linux-arm64", "linux", "arm64", "arm64"},
	{"broadside-linux-amd64", "linux", "amd64", "amd64"},
	{"broadside-macos-arm64", "darwin", "arm64", ""},
	{"broadside-macos-amd64", "darwin", "amd64", ""},
	{"broadside-windows-amd64.exe", "windows", "amd64", ""},
}

// env returns the Go settings for the target, which override those of the machine that builds.
// GOARM is 6 because Raspberry Pi OS's armhf means ARMv6.
func (t target) env() []string {
	return []string{
		"GOOS=" + t.os, "GOARCH=" + t.arch, "GOARM=6", "GOARM64=v8.0", "GOAMD64=v1",
		"CGO_ENABLED=0", "GOFLAGS=-trimpath -buildvcs=false", "GOWORK=off",
	}
}

func (r release) compile(t target, program, path string) error {
	flags := "-ldflags=-s -w -X broadside/internal/version.release=" + r.version
	if _, err := runOutput(t.env(), "go", "build", flags, "-o", path, program); err != nil {
		return err
	}
	return checkSize(path)
}

func checkSize(path string) error {
	info, err := os.Stat(path)
	if err == nil && info.Size() > maxBinaryBytes {
		err = fmt.Errorf("%s has %d bytes, and may have %d", path, info.Size(), maxBinaryBytes)
	}
	return err
}

var noticeName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice)(\.md|\.txt)?$`)

// thirdPartyNotices returns the licence notices of the modules that are linked into the
// targets' binaries. Those licences require that the notices are distributed with the
// binaries.
func thirdPartyNotices(targets ...target) (notices []byte, _ error) {
	const format = `{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{else}}Go {{.Root}}{{end}}`
	var modules []string
	for _, t := range targets {
		list, err := runOutput(t.env(), "go", "list", "-deps", "-f", format, mainPackage, plannerPackage)
		if err != nil {
			return nil, err
		}
		modules = append(modules, strings.Split(list, "\n")...)
	}
	slices.Sort(modules)
	for _, module := range slices.Compact(modules) {
		name, dir, _ := strings.Cut(module, " ")
		text, err := noticesIn(dir)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		notices = fmt.Appendf(notices, "==== %s ====\n\n%s\n", name, text)
	}
	return notices, nil
}

func noticesIn(dir string) (all []byte, _ error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if noticeName.MatchString(entry.Name()) {
			text, err := os.ReadFile(filepath.Join(dir, entry.Name()))
			if err != nil {
				return nil, err
			}
			all = append(all, text...)
		}
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%s has no licence", dir)
	}
	return all, nil
}
