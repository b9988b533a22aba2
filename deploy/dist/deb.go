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

// copiedFiles maps each path in the package to the source file that is copied there unchanged.
var copiedFiles = map[string]string{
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

// buildPackage builds the target's Debian package in the folder out, and removes any earlier
// one.
func (r release) buildPackage(t target, binary, out string) (path string, err error) {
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
	_, err = runOutput([]string{epoch}, "dpkg-deb", "--root-owner-group", "-Zxz", "-z1", "--build", stage, path)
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

func (r release) contents(t target, binary string) (fileTree, error) {
	// The package has only the empty folder for the administrator's configuration. If it
	// shipped a configuration, installing it would start the service.
	files := fileTree{"etc/broadside/": nil}
	root := cli.Command()
	notices, err := thirdPartyNotices(t)
	err = errors.Join(err,
		files.copy("usr/bin/broadside", binary),
		files.add("usr/share/doc/broadside/third-party.txt.gz", durable.Bytes(notices)),
		files.add("usr/share/doc/broadside/changelog.gz", r.renderTemplate("deploy/debian/changelog", t, 0)),
		files.add("usr/share/man/man1/broadside.1.gz", durable.Bytes(manPage(cli.Command(), r))),
		files.add("usr/share/bash-completion/completions/broadside", func(w io.Writer) error { return root.GenBashCompletionV2(w, true) }),
		files.add("usr/share/fish/vendor_completions.d/broadside.fish", func(w io.Writer) error { return root.GenFishCompletion(w, true) }),
		files.add("usr/share/zsh/vendor-completions/_broadside", root.GenZshCompletion),
	)
	for path, source := range copiedFiles {
		err = errors.Join(err, files.copy(path, source))
	}
	sums, kib := files.checksumsAndSize()
	return files, errors.Join(err,
		files.add("DEBIAN/md5sums", durable.Bytes(sums)),
		files.add("DEBIAN/control", r.renderTemplate("deploy/debian/control", t, kib)),
	)
}

// renderTemplate returns a function that writes the template in the file source, filled in for
// a target.
func (r release) renderTemplate(source string, t target, installedKiB int) func(io.Writer) error {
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

// checksumsAndSize returns the md5sums file that `dpkg --verify` reads, and the installed size
// in KiB.
func (files fileTree) checksumsAndSize() (sums []byte, kib int) {
	for _, path := range slices.Sorted(maps.Keys(files)) {
		if !strings.HasPrefix(path, "DEBIAN/") && !strings.HasSuffix(path, "/") {
			sums = fmt.Appendf(sums, "%x  %s\n", md5.Sum(files[path]), path)
			kib += (len(files[path]) + 1023) / 1024
		}
	}
	return sums, kib
}
