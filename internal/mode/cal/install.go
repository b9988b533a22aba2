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

// discard handles content that does not match its hash. A partial file is deleted. A stored file
// that has been altered is kept under another name, because somebody may have edited it on purpose.
func (a *receiver) discard(h *storedRecording) error {
	d := a.depot
	var err error
	if a.alreadyStored {
		h.refetch = true
		d.refetchCount++
		err = d.renameAltered(h.Path)
	} else {
		err = d.root.Remove(partPath(a.Recording))
	}
	if err != nil {
		return d.fail(err)
	}
	return protocol.Mismatch
}

func (d *depot) renameAltered(file string) error {
	return d.root.Rename(file, path.Join(path.Dir(file), "altered-"+rand.Text()[:8]+path.Ext(file)))
}

// install moves a checked partial file into place, and returns its entry in the depot. h is nil for
// a recording that the depot has never had. The file state is saved first, so that no file is ever
// visible without its file state.
func (a *receiver) install(h *storedRecording) (_ *storedRecording, err error) {
	d := a.depot
	if h == nil {
		h = &storedRecording{fileState: newFileState(d.freePath(a.Recording), a.Recording)}
	} else if _, statErr := d.root.Lstat(h.Path); statErr == nil {
		err = d.renameAltered(h.Path)
	}
	if err := errors.Join(err, d.root.MkdirAll(path.Dir(h.Path), 0o750), d.fileStateDir.save(h.fileState)); err != nil {
		return nil, err
	}
	h.refetch = true
	d.fileStates[a.ID()] = h
	d.paths[strings.ToLower(h.Path)] = true
	if err := d.root.Rename(partPath(a.Recording), h.Path); err != nil {
		return nil, err
	}
	return h, nil
}

// markVerified records that a file has just been checked, after it has synced the folders above the
// file so that its name survives a power cut.
func (d *depot) markVerified(h *storedRecording) error {
	folders := []string{d.dir}
	for folder := path.Dir(h.Path); folder != "."; folder = path.Dir(folder) {
		folders = append(folders, path.Join(d.dir, folder))
	}
	if err := durable.Sync(folders...); err != nil {
		return err
	}
	if h.refetch {
		rand.Read(d.listVersion[:])
	}
	h.checkedAt = time.Now()
	h.refetch = false
	return nil
}

// freePath returns a path for a recording that no other file or file state has. It cannot always
// use the recording's own name, because recorders reuse their file names.
func (d *depot) freePath(r protocol.Recording) string {
	id := r.ID().String()
	ext := path.Ext(r.Name)
	producerDir := path.Join(receivedDir, r.Producer)
	for _, name := range []string{r.Name, strings.TrimSuffix(r.Name, ext) + "~" + id[:8] + ext} {
		file := path.Join(producerDir, name)
		if _, err := d.root.Lstat(file); !errors.Is(err, fs.ErrNotExist) || d.paths[strings.ToLower(file)] {
			continue
		}
		if err := d.root.MkdirAll(path.Dir(file), 0o750); err == nil {
			return file
		}
	}
	return path.Join(producerDir, "~"+id+"~"+rand.Text()[:8])
}
