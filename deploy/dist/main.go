// Command dist builds a release: the binaries, the Debian packages and their
// checksums. The same source and Go release give the same bytes. Run it from the
// top of the module, as `make dist` does; the packages need dpkg-deb, but not root.
//
// With no argument it builds everything. With Debian architectures as arguments it
// builds only those packages. It prints the path of each file that it makes.
package main

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

func main() {
	out := flag.String("out", "dist", "the `folder` to write to")
	version := flag.String("version", "", "the version, in place of git's")
	flag.Parse()
	if err := run(*out, *version, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

func run(out, version string, architectures []string) error {
	r, err := newRelease(version)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	if len(architectures) == 0 {
		return r.buildAll(out)
	}
	for _, arch := range architectures {
		i := slices.IndexFunc(targets, func(t target) bool { return t.debian != "" && t.debian == arch })
		if i < 0 {
			return fmt.Errorf("there is no package for %q; choose armhf, arm64 or amd64", arch)
		}
		if _, err := r.build(out, targets[i]); err != nil {
			return err
		}
	}
	return nil
}

func (r release) buildAll(out string) error {
	notices, err := thirdPartyNotices(targets...)
	if err != nil {
		return err
	}
	paths := []string{filepath.Join(out, "third-party.txt")}
	if err := os.WriteFile(paths[0], notices, 0o644); err != nil {
		return err
	}
	for _, t := range targets {
		made, err := r.build(out, t)
		if err != nil {
			return err
		}
		paths = append(paths, made...)
		if t.arch != "arm" { // The planner is only for desktop computers.
			paths = append(paths, filepath.Join(out, strings.Replace(t.name, "broadside", "broadside-sim", 1)))
			if err := r.compile(t, plannerPackage, paths[len(paths)-1]); err != nil {
				return err
			}
		}
	}
	return writeChecksums(filepath.Join(out, "SHA256SUMS"), paths)
}

// build makes a target's binary, and its package if it has one.
func (r release) build(out string, t target) ([]string, error) {
	binary := filepath.Join(out, t.name)
	if err := r.compile(t, mainPackage, binary); err != nil {
		return nil, err
	}
	fmt.Println(binary)
	if t.debian == "" {
		return []string{binary}, nil
	}
	deb, err := r.buildPackage(t, binary, out)
	if err != nil {
		return nil, err
	}
	fmt.Println(deb)
	return []string{binary, deb}, nil
}

// writeChecksums writes what `sha256sum --check` reads.
func writeChecksums(list string, paths []string) error {
	var lines []byte
	for _, path := range slices.Sorted(slices.Values(paths)) {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		lines = fmt.Appendf(lines, "%x  %s\n", sha256.Sum256(data), filepath.Base(path))
	}
	fmt.Println(list)
	return os.WriteFile(list, lines, 0o644)
}
