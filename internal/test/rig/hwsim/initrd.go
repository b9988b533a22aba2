package hwsim

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

const exitMark = "hwsim: exit status "

// initScript gives the script a port of its own, hvc0, so that no kernel message
// lands in its output. The kernel passes on radios from its command line.
const initScript = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /dev /etc /proc /run /sys /tmp
mount -t devtmpfs dev /dev && mount -t proc proc /proc && mount -t sysfs sys /sys || exit
for module in /modules/*; do
	case $module in
	*mac80211_hwsim*) insmod $module radios=$radios ;;
	*) insmod $module ;;
	esac || exit
done
ip link set lo up
until (: >/dev/hvc0) 2>/dev/null; do sleep 0.1; done
exec 3>/dev/hvc0
sh /script </dev/null >&3 2>&3 3>&-
echo "` + exitMark + `$?;"
poweroff -f
`

// pack writes work/initrd. The kernel unpacks one archive after another, so the
// guest's own files follow the cached ones.
func (g Guest) pack(ctx context.Context, base, work string) error {
	tree := filepath.Join(work, "tree")
	err := errors.Join(write(filepath.Join(tree, "init"), []byte(initScript)), write(filepath.Join(tree, "script"), []byte(g.Script)))
	for guest, host := range g.Files {
		err = errors.Join(err, place(host, filepath.Join(tree, filepath.Clean("/"+guest))))
	}
	if err != nil {
		return err
	}
	own, err := archive(ctx, tree)
	if err != nil {
		return err
	}
	common, err := os.ReadFile(filepath.Join(base, "base.cpio"))
	if err != nil {
		return err
	}
	return write(filepath.Join(work, "initrd"), append(common, own...))
}

// place copies a file or a folder, following symbolic links.
func place(from, to string) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		data, err := os.ReadFile(from)
		if err != nil {
			return err
		}
		return write(to, data)
	}
	err = os.MkdirAll(to, 0o755)
	for _, e := range entries {
		err = errors.Join(err, place(filepath.Join(from, e.Name()), filepath.Join(to, e.Name())))
	}
	return err
}

func write(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o755)
}

// archive returns tree in the cpio format that the kernel unpacks.
func archive(ctx context.Context, tree string) ([]byte, error) {
	var names []byte
	err := fs.WalkDir(os.DirFS(tree), ".", func(name string, _ fs.DirEntry, err error) error {
		names = append(append(names, name...), 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	return run(ctx, tree, names, "cpio", "--create", "--null", "--format=newc", "--owner=0:0", "--quiet")
}
