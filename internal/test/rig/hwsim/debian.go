package hwsim

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// userland is busybox, the regulatory database, and iw with its libraries.
var userland = []string{"busybox-static", "wireless-regdb", "iw", "libc6", "libgcc-s1", "libnl-3-200", "libnl-genl-3-200"}

var (
	kernelPackage = regexp.MustCompile(`Depends: (linux-image-(\S+))`)
	moduleFile    = regexp.MustCompile(`(?m)^insmod (\S+)`)
)

// fetch puts vmlinuz and base.cpio into out.
func fetch(ctx context.Context, arch Arch, out, scratch string) error {
	root, tree := filepath.Join(scratch, "root"), filepath.Join(scratch, "tree")
	release, err := download(ctx, arch, scratch)
	if err != nil {
		return fmt.Errorf("%w\nthe host needs apt sources that reach Debian's archive", err)
	}
	if err := unpack(ctx, scratch, root); err != nil {
		return err
	}
	if err := placeUserland(root, tree); err != nil {
		return err
	}
	if err := placeModules(ctx, root, tree, release, machines[arch].bus, "virtio_console", "mac80211_hwsim"); err != nil {
		return err
	}
	base, err := archive(ctx, tree)
	if err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(filepath.Join(out, "base.cpio"), base, 0o644),
		place(filepath.Join(root, "boot", "vmlinuz-"+release), filepath.Join(out, "vmlinuz")))
}

// download fetches the packages into dir and returns the kernel's release. It
// uses the host's sources and keys, but none of its state or package lists.
func download(ctx context.Context, arch Arch, dir string) (release string, err error) {
	lists := filepath.Join(dir, "lists")
	if err := os.MkdirAll(filepath.Join(lists, "partial"), 0o755); err != nil {
		return "", err
	}
	apt := func(tool string, args ...string) ([]byte, error) {
		return run(ctx, dir, nil, tool, slices.Concat([]string{
			"-o", "APT::Architecture=" + string(arch), "-o", "APT::Architectures=" + string(arch),
			"-o", "Dir::State::Lists=" + lists, "-o", "Dir::State::Status=" + os.DevNull,
			"-o", "Dir::Cache=" + dir, "-o", "Acquire::Languages=none", "-o", "Acquire::Retries=3",
		}, args)...)
	}
	// A source that is not Debian's may fail without harm.
	_, updateErr := apt("apt-get", "update")
	depends, err := apt("apt-cache", "depends", machines[arch].kernel)
	kernel := kernelPackage.FindStringSubmatch(string(depends))
	if kernel == nil {
		return "", errors.Join(fmt.Errorf("apt offers no %s", machines[arch].kernel), updateErr, err)
	}
	_, err = apt("apt-get", append([]string{"download", kernel[1]}, userland...)...)
	return kernel[2], err
}

func unpack(ctx context.Context, dir, root string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if filepath.Ext(e.Name()) != ".deb" {
			continue
		}
		if _, err := run(ctx, dir, nil, "dpkg-deb", "--extract", e.Name(), root); err != nil {
			return err
		}
	}
	return nil
}

// placeUserland looks under both / and /usr, as Debian's releases differ.
func placeUserland(root, tree string) error {
	for _, p := range []struct{ pattern, dir string }{
		{"bin/busybox", "bin"},
		{"sbin/iw", "bin"},
		{"lib/*/ld-linux*", "lib"},
		{"lib/*/libc.so.6", "lib"},
		{"lib/*/libgcc_s.so.1", "lib"},
		{"lib/*/libnl*.200", "lib"},
		{"lib/firmware/regulatory.db*-debian", "lib/firmware"},
	} {
		found := slices.Concat(glob(root, p.pattern), glob(root, "usr/"+p.pattern))
		if len(found) == 0 {
			return fmt.Errorf("no package holds %s", p.pattern)
		}
		for _, name := range found {
			// Installing wireless-regdb would link the plain names to these.
			base := strings.TrimSuffix(filepath.Base(name), "-debian")
			if err := place(filepath.Join(root, name), filepath.Join(tree, p.dir, base)); err != nil {
				return err
			}
		}
	}
	return os.Symlink("lib", filepath.Join(tree, "lib64"))
}

func glob(root, pattern string) []string {
	names, _ := fs.Glob(os.DirFS(root), pattern)
	return names
}

// placeModules copies the modules and those they need to /modules, under names
// that sort in the order of loading.
func placeModules(ctx context.Context, root, tree, release string, modules ...string) error {
	if len(glob(root, "lib/modules")) == 0 {
		root = filepath.Join(root, "usr")
	}
	if _, err := run(ctx, root, nil, "depmod", "--basedir", root, release); err != nil {
		return err
	}
	plan, err := run(ctx, root, nil, "modprobe", append([]string{
		"--dirname", root, "--set-version", release, "--config", os.DevNull, "--show-depends", "--all",
	}, modules...)...)
	if err != nil {
		return err
	}
	var placed []string
	for _, m := range moduleFile.FindAllStringSubmatch(string(plan), -1) {
		if slices.Contains(placed, m[1]) {
			continue
		}
		placed = append(placed, m[1])
		name := fmt.Sprintf("%02d-%s", len(placed), filepath.Base(m[1]))
		if err := place(m[1], filepath.Join(tree, "modules", name)); err != nil {
			return err
		}
	}
	return nil
}
