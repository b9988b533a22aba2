package cal

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"path"
	"strings"
	"time"

	"broadside/internal/base/durable"
	"broadside/internal/mode/cal/protocol"
)

// discard keeps a stored file that has been altered, under another name: it may be
// somebody's work.
func (a *arrival) discard(h *held) error {
	d, err := a.depot, error(nil)
	if a.inPlace {
		h.wished, d.wishes = true, d.wishes+1
		err = d.setAside(h.Path)
	} else {
		err = d.root.Remove(partPath(a.Recording))
	}
	if err != nil {
		return d.fail(err)
	}
	return protocol.Mismatch
}

func (d *depot) setAside(file string) error {
	return d.root.Rename(file, path.Join(path.Dir(file), "altered-"+rand.Text()[:8]+path.Ext(file)))
}

// install writes the record first, so that no file is in view without one.
func (a *arrival) install(h *held) (err error) {
	d := a.depot
	if h == nil {
		h = &held{record: newRecord(d.freePath(a.Recording), a.Recording)}
	} else if _, absent := d.root.Lstat(h.Path); absent == nil {
		err = d.setAside(h.Path)
	}
	if err := errors.Join(err, d.root.MkdirAll(path.Dir(h.Path), 0o750), d.register.save(h.record)); err != nil {
		return err
	}
	h.wished = true
	d.records[a.ID()], d.paths[strings.ToLower(h.Path)] = h, true
	if err := d.root.Rename(partPath(a.Recording), h.Path); err != nil {
		return err
	}
	d.log.Info("recording stored", "file", h.Path, "size", h.Size)
	return d.settle(h)
}

// settle makes durable the name of a file that has just been checked.
func (d *depot) settle(h *held) error {
	folders := []string{d.dir}
	for folder := path.Dir(h.Path); folder != "."; folder = path.Dir(folder) {
		folders = append(folders, path.Join(d.dir, folder))
	}
	if err := durable.Sync(folders...); err != nil {
		return err
	}
	if h.wished {
		rand.Read(d.edition[:])
	}
	h.checkedAt, h.wished = time.Now(), false
	return nil
}

// freePath never takes the place of another file. A recorder uses its names again.
func (d *depot) freePath(r protocol.Recording) string {
	id, ext, home := r.ID().String(), path.Ext(r.Name), path.Join(receivedDir, r.Producer)
	for _, name := range []string{r.Name, strings.TrimSuffix(r.Name, ext) + "~" + id[:8] + ext} {
		file := path.Join(home, name)
		if _, err := d.root.Lstat(file); errors.Is(err, fs.ErrNotExist) && !d.paths[strings.ToLower(file)] && d.root.MkdirAll(path.Dir(file), 0o750) == nil {
			return file
		}
	}
	return path.Join(home, "~"+id+"~"+rand.Text()[:8])
}
