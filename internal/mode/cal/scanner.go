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
	minScanInterval = 500 * time.Millisecond
	// The wait between scans is at least scanWaitFactor times as long as listing the folder took,
	// so that a large folder is listed for only a small fraction of the time.
	scanWaitFactor   = 50
	deleteRetryDelay = time.Minute
)

// tempExtensions are the extensions that programs give a file while they are writing it.
var tempExtensions = []string{".tmp", ".temp", ".part", ".partial"}

// A candidate is a file that is not an item yet, because it may still be changing.
type candidate struct {
	fileState           // only the path, the size and the modification time are set
	since     time.Time // when the file was first seen with this size and time
}

// A scanner watches the producer's folder, and adds each completely written file to the outbox.
type scanner struct {
	*outbox
	candidates map[string]candidate
	logged     map[string]bool // the errors that have been logged
}

func (o *outbox) watch(ctx context.Context) error {
	s := &scanner{outbox: o, logged: map[string]bool{}}
	for pause := time.Duration(0); wake.Sleep(ctx, pause); {
		began := time.Now()
		files, errs, err := s.list()
		if err != nil {
			return fmt.Errorf("%w\nCheck `dir` under [cal]", err)
		}
		pause = max(minScanInterval, scanWaitFactor*time.Since(began))
		s.reportErrors(append(errs, s.reconcile(ctx, files, began)...))
	}
	return nil
}

func (s *scanner) list() (files map[string]fs.FileInfo, errs []error, _ error) {
	files = map[string]fs.FileInfo{}
	walk := func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil && name == ".":
			return err
		case errors.Is(err, fs.ErrNotExist), name == ".":
		case err != nil:
			errs = append(errs, err)
		case isIgnored(name) && entry.IsDir():
			return fs.SkipDir
		case isIgnored(name) || !entry.Type().IsRegular():
		case len(files) == protocol.MaxRecordings:
			errs = append(errs, fmt.Errorf("there are over %d files", protocol.MaxRecordings))
			return fs.SkipAll
		default:
			if info, err := entry.Info(); err == nil {
				files[name] = info
			}
		}
		return nil
	}
	err := errors.Join(fs.WalkDir(s.root.FS(), queueDir, walk), fs.WalkDir(s.root.FS(), ".", walk))
	return files, errs, err
}

func isIgnored(name string) bool {
	if strings.HasPrefix(name, queueDir) {
		return false
	}
	return name == receivedDir || path.Base(name)[0] == '.' || slices.Contains(tempExtensions, strings.ToLower(path.Ext(name)))
}

// reconcile brings the outbox up to date with a listing of the folder. It drops the items whose
// files have changed, deletes files that are due, and adds files that have stopped changing.
func (s *scanner) reconcile(ctx context.Context, files map[string]fs.FileInfo, listedAt time.Time) (errs []error) {
	for _, it := range s.find(func(*item) bool { return true }) {
		if info := files[it.Path]; info != nil && it.matches(info) {
			delete(files, it.Path)
			errs = append(errs, s.deleteIfDue(ctx, it))
		} else if info, err := s.root.Lstat(it.Path); err != nil || !it.matches(info) { // the item may have been added after the listing
			s.drop(it)
		}
	}
	before := s.candidates
	s.candidates = map[string]candidate{}
	for name, info := range files {
		c, seen := before[name]
		if !seen || !c.matches(info) {
			c = candidate{fileState{Path: name, Size: uint64(info.Size()), Modified: info.ModTime().UnixNano()}, listedAt}
		}
		s.candidates[name] = c
		if listedAt.Sub(c.since) >= s.cfg.Settle && ctx.Err() == nil {
			errs = append(errs, s.addIfComplete(ctx, c.fileState))
		}
	}
	return errs
}

func (s *scanner) addIfComplete(ctx context.Context, seen fileState) error {
	if s.knows(seen.Path) { // `cal put` is waiting on the item that it made, so that must not be replaced
		return nil
	}
	r := protocol.Recording{Producer: s.producer, Name: seen.Path, Size: seen.Size}
	if seen.isQueued() {
		r.Name = path.Base(seen.Path)
	}
	if err := certs.CheckName(r.Name); err != nil || r.Size > protocol.MaxSize {
		return &fs.PathError{Op: "take", Path: seen.Path, Err: errors.New("its name or size is over the limits")}
	}
	f, err := osfile.OpenIn(s.root, seen.Path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if writing, _ := isBeingWritten(f); writing { // if this cannot be checked, the settle time alone decides
		return nil
	}
	r.SHA256, _, err = hashFile(ctx, f)
	if err != nil && ctx.Err() == nil {
		return err
	}
	if info, err := f.Stat(); err == nil && seen.matches(info) && ctx.Err() == nil {
		fresh := newFileState(seen.Path, r)
		fresh.Modified = seen.Modified
		_, err = s.add(fresh)
		return err
	}
	return nil
}

func (s *scanner) deleteIfDue(ctx context.Context, it *item) error {
	s.mu.Lock()
	due := it.storedBy != "" && (s.cfg.DeleteAfterUpload || it.isQueued())
	s.mu.Unlock()
	if due && time.Since(it.deleteTriedAt) > deleteRetryDelay {
		it.deleteTriedAt = time.Now()
		it.deleteErr = s.remove(ctx, it)
	}
	return it.deleteErr
}

// remove deletes a file, but only if it still has exactly the content that the consumer stored, and
// no program has it open for writing.
func (s *scanner) remove(ctx context.Context, it *item) error {
	f, err := s.open(it)
	if err != nil {
		return err
	}
	defer f.Close()
	if sum, _, err := hashFile(ctx, f); err != nil {
		return err
	} else if sum != it.recording().SHA256 {
		s.drop(it)
		return nil
	}
	if writing, err := isBeingWritten(f); !it.isQueued() && (writing || err != nil) {
		return err
	}
	if info, err := s.root.Lstat(it.Path); err != nil || !it.matches(info) {
		return err
	}
	if err := s.root.Remove(it.Path); err != nil {
		return err
	}
	s.drop(it)
	if it.isQueued() {
		_ = s.root.Remove(path.Dir(it.Path)) // an empty folder that stays does no harm
	}
	return nil
}

// reportErrors logs each distinct error once, up to a hundred in all, and keeps the first for the
// status.
func (s *scanner) reportErrors(errs []error) {
	errs = slices.DeleteFunc(errs, func(err error) bool {
		return err == nil || errors.Is(err, context.Canceled) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, errGone)
	})
	for _, err := range errs {
		if !s.logged[err.Error()] && len(s.logged) < 100 {
			s.logged[err.Error()] = true
			s.log.Warn("a file is left as it is", "error", err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastErr = append(errs, nil)[0]
}
