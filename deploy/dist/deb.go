package main

import (
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"
	"time"

	"broadside/internal/base/durable"
	"broadside/internal/cli"
)

const maintainer = "Broadside maintainers <maintainers@example.org>"

// copied gives the source of each file that goes into a package as it is.
var copied = map[string]string{
	"DEBIAN/postinst": "deploy/debian/postinst",
	"DEBIAN/prerm":    "deploy/debian/prerm",
	"DEBIAN/postrm":   "deploy/debian/postrm",

	"usr/lib/systemd/system/broadside.service":         "systemd/broadside.service",
	"usr/lib/systemd/system/broadside-card.service":    "systemd/broadside-card.service",
	"usr/lib/systemd/system/broadside-import@.service": "systemd/broadside-import@.service",
	"usr/lib/sysusers.d/broadside.conf":                "systemd/sysusers.conf",
	"usr/lib/tmpfiles.d/broadside.conf":                "systemd/tmpfiles.conf",
	"usr/lib/udev/rules.d/90-broadside.rules":          "deploy/udev/90-broadside.rules",
	"usr/lib/dhcpcd/dhcpcd-hooks/05-broadside":         "deploy/network/dhcpcd-hook",
	"usr/share/broadside/NetworkManager.conf":          "deploy/network/NetworkManager.conf",
	"usr/share/broadside/broadside.toml":               "deploy/broadside.toml",
	"usr/share/broadside/broadside.lua":                "deploy/wireshark/broadside.lua",
	"usr/share/doc/broadside/copyright":                "deploy/debian/copyright",
	"usr/share/lintian/overrides/broadside":            "deploy/debian/lintian-overrides",
}

// pack makes a package in out, in place of any earlier one for the target.
func (r release) pack(t target, binary, out string) (path string, err error) {
	files, err := r.contents(t, binary)
	if err != nil {
		return "", err
	}
	stage, err := os.MkdirTemp("", "broadside-deb")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(stage)) }()
	if err := files.write(stage, r.time); err != nil {
		return "", err
	}
	if err := removeEarlier(out, "_"+t.debian+".deb"); err != nil {
		return "", err
	}
	path = filepath.Join(out, fmt.Sprintf("broadside_%s_%s.deb", r.version, t.debian))
	epoch := fmt.Sprint("SOURCE_DATE_EPOCH=", r.time.Unix())
	// xz's default level is much slower, for a small saving.
	_, err = output([]string{epoch}, "dpkg-deb", "--root-owner-group", "-Zxz", "-z1", "--build", stage, path)
	return path, err
}

func removeEarlier(dir, suffix string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), "broadside_") && strings.HasSuffix(entry.Name(), suffix) {
			err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}

func (r release) contents(t target, binary string) (tree, error) {
	// The admin's configuration goes here. A package's own would start the service.
	files := tree{"etc/broadside/": nil}
	root := cli.Command()
	notices, err := thirdParty(t)
	err = errors.Join(err,
		files.copy("usr/bin/broadside", binary),
		files.add("usr/share/doc/broadside/third-party.txt.gz", durable.Bytes(notices)),
		files.add("usr/share/doc/broadside/changelog.gz", r.filledIn("deploy/debian/changelog", t, 0)),
		files.add("usr/share/man/man1/broadside.1.gz", durable.Bytes(manPage(cli.Command(), r))),
		files.add("usr/share/bash-completion/completions/broadside", func(w io.Writer) error { return root.GenBashCompletionV2(w, true) }),
		files.add("usr/share/fish/vendor_completions.d/broadside.fish", func(w io.Writer) error { return root.GenFishCompletion(w, true) }),
		files.add("usr/share/zsh/vendor-completions/_broadside", root.GenZshCompletion),
	)
	for path, source := range copied {
		err = errors.Join(err, files.copy(path, source))
	}
	sums, kib := files.inventory()
	return files, errors.Join(err,
		files.add("DEBIAN/md5sums", durable.Bytes(sums)),
		files.add("DEBIAN/control", r.filledIn("deploy/debian/control", t, kib)),
	)
}

func (r release) filledIn(source string, t target, installedKiB int) func(io.Writer) error {
	return func(w io.Writer) error {
		form, err := template.ParseFiles(source)
		if err != nil {
			return err
		}
		return form.Option("missingkey=error").Execute(w, map[string]any{
			"Version": r.version, "Date": r.time.Format(time.RFC1123Z), "Maintainer": maintainer,
			"Architecture": t.debian, "InstalledKiB": installedKiB,
		})
	}
}

// inventory returns the list that `dpkg --verify` goes by, and the installed size.
func (files tree) inventory() (sums []byte, kib int) {
	for _, path := range slices.Sorted(maps.Keys(files)) {
		if !strings.HasPrefix(path, "DEBIAN/") && !strings.HasSuffix(path, "/") {
			sums = fmt.Appendf(sums, "%x  %s\n", md5.Sum(files[path]), path)
			kib += (len(files[path]) + 1023) / 1024
		}
	}
	return sums, kib
}
