package cal

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"broadside/certs"
	"broadside/internal/base/osfile"
	"broadside/internal/base/wake"
	"broadside/internal/mode/cal/protocol"
)

const (
	scanPause = 500 * time.Millisecond
	// scanShare holds the listing of a large folder to that part of the time.
	scanShare = 50
	keepPause = time.Minute
)

// unfinished are the endings that programs give a file while they write it.
var unfinished = []string{".tmp", ".temp", ".part", ".partial"}

// A sighting is a file that has yet to become an item.
type sighting struct {
	record // its path, size and time
	since  time.Time
}

// A watcher turns the files that are fully written into items.
type watcher struct {
	*outbox
	sightings map[string]sighting
	told      map[string]bool // the troubles that are in the log
}

func (o *outbox) watch(ctx context.Context) error {
	w := &watcher{outbox: o, told: map[string]bool{}}
	for pause := time.Duration(0); wake.Sleep(ctx, pause); {
		began := time.Now()
		files, troubles, err := w.list()
		if err != nil {
			return fmt.Errorf("%w\nCheck `dir` under [cal]", err)
		}
		pause = max(scanPause, scanShare*time.Since(began))
		w.tell(append(troubles, w.review(ctx, files, began)...))
	}
	return nil
}

func (w *watcher) list() (files map[string]fs.FileInfo, troubles []error, _ error) {
	files = map[string]fs.FileInfo{}
	visit := func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil && name == ".":
			return err
		case errors.Is(err, fs.ErrNotExist), name == ".":
		case err != nil:
			troubles = append(troubles, err)
		case isPassedOver(name) && entry.IsDir():
			return fs.SkipDir
		case isPassedOver(name) || !entry.Type().IsRegular():
		case len(files) == protocol.MaxRecordings:
			troubles = append(troubles, fmt.Errorf("there are over %d files", protocol.MaxRecordings))
			return fs.SkipAll
		default:
			if info, err := entry.Info(); err == nil {
				files[name] = info
			}
		}
		return nil
	}
	err := errors.Join(fs.WalkDir(w.root.FS(), queueDir, visit), fs.WalkDir(w.root.FS(), ".", visit))
	return files, troubles, err
}

func isPassedOver(name string) bool {
	if strings.HasPrefix(name, queueDir) {
		return false
	}
	return name == receivedDir || path.Base(name)[0] == '.' || slices.Contains(unfinished, strings.ToLower(path.Ext(name)))
}

func (w *watcher) review(ctx context.Context, files map[string]fs.FileInfo, listed time.Time) (troubles []error) {
	for _, it := range w.find(func(*item) bool { return true }) {
		if info := files[it.Path]; info != nil && it.describes(info) {
			delete(files, it.Path)
			troubles = append(troubles, w.deleteIfDue(ctx, it))
		} else if info, err := w.root.Lstat(it.Path); err != nil || !it.describes(info) { // it may be newer than the list
			w.drop(it)
		}
	}
	before := w.sightings
	w.sightings = map[string]sighting{}
	for name, info := range files {
		s, seen := before[name]
		if !seen || !s.describes(info) {
			s = sighting{record{Path: name, Size: uint64(info.Size()), Modified: info.ModTime().UnixNano()}, listed}
		}
		w.sightings[name] = s
		if listed.Sub(s.since) >= w.cfg.Settle && ctx.Err() == nil {
			troubles = append(troubles, w.admit(ctx, s.record))
		}
	}
	return troubles
}

func (w *watcher) admit(ctx context.Context, seen record) error {
	if w.knows(seen.Path) { // `cal put` follows the item that it made
		return nil
	}
	r := protocol.Recording{Producer: w.producer, Name: seen.Path, Size: seen.Size}
	if seen.isQueued() {
		r.Name = path.Base(seen.Path)
	}
	if err := certs.CheckName(r.Name); err != nil || r.Size > protocol.MaxSize {
		return &fs.PathError{Op: "take", Path: seen.Path, Err: errors.New("its name or size is over the limits")}
	}
	f, err := osfile.OpenIn(w.root, seen.Path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if writing, _ := isBeingWritten(f); writing { // if that cannot be known, the time has to do
		return nil
	}
	r.SHA256, _, err = hashOf(ctx, f)
	if err != nil && ctx.Err() == nil {
		return err
	}
	if info, err := f.Stat(); err == nil && seen.describes(info) && ctx.Err() == nil {
		fresh := newRecord(seen.Path, r)
		fresh.Modified = seen.Modified
		_, err = w.add(fresh)
		return err
	}
	return nil
}

func (w *watcher) deleteIfDue(ctx context.Context, it *item) error {
	w.mu.Lock()
	due := it.storedBy != "" && (w.cfg.DeleteAfterUpload || it.isQueued())
	w.mu.Unlock()
	if due && time.Since(it.triedAt) > keepPause {
		it.triedAt, it.undeleted = time.Now(), w.remove(ctx, it)
	}
	return it.undeleted
}

// remove deletes a file only if it is still the very content that was stored, and
// nobody could add to it.
func (w *watcher) remove(ctx context.Context, it *item) error {
	f, err := w.open(it)
	if err != nil {
		return err
	}
	defer f.Close()
	if sum, _, err := hashOf(ctx, f); err != nil {
		return err
	} else if sum != it.recording().SHA256 {
		w.drop(it)
		return nil
	}
	if writing, err := isBeingWritten(f); !it.isQueued() && (writing || err != nil) {
		return err
	}
	if info, err := w.root.Lstat(it.Path); err != nil || !it.describes(info) {
		return err
	}
	if err := w.root.Remove(it.Path); err != nil {
		return err
	}
	w.drop(it)
	if it.isQueued() {
		_ = w.root.Remove(path.Dir(it.Path)) // an empty folder does no harm
	}
	return nil
}

// tell logs each trouble once, up to a hundred.
func (w *watcher) tell(troubles []error) {
	troubles = slices.DeleteFunc(troubles, func(err error) bool {
		return err == nil || errors.Is(err, context.Canceled) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, errGone)
	})
	for _, err := range troubles {
		if !w.told[err.Error()] && len(w.told) < 100 {
			w.told[err.Error()] = true
			w.log.Warn("a file is left as it is", "error", err)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.trouble = append(troubles, nil)[0]
}
