package repo

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"syscall"

	"golang.org/x/text/unicode/norm"

	"broadside/certs"
	"broadside/internal/base/osfile"
)

// An inputFile is a file to publish.
type inputFile struct {
	name string // the published name, in Unicode NFC
	path string // the name as it is spelled on disk
	size uint64 // the size when the folder was scanned
}

// A scanner lists the files to publish from a folder.
type scanner struct {
	root    *os.Root
	repo    fs.FileInfo
	exclude []exclusion

	inputs  []inputFile
	skipped []Skip
}

// walk scans dir and the folders below it. It fails if it cannot read something, because a file
// that it skipped would look as if it had been deleted.
func (s *scanner) walk(ctx context.Context, dir string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	entries, err := fs.ReadDir(s.root.FS(), dir)
	if err != nil {
		return inputError{dir, err}
	}
	spellings := make(map[string]string, len(entries))
	for _, entry := range entries {
		at := path.Join(dir, entry.Name())
		src := inputFile{name: norm.NFC.String(at), path: at}
		reason, err := s.examine(&src, entry)
		if err != nil {
			return inputError{at, err}
		}
		if reason != "" {
			s.skipped = append(s.skipped, Skip{Name: at, Reason: reason})
			continue
		}
		if other, ok := spellings[src.name]; ok {
			return fmt.Errorf("%s (%+q) and %s (%+q) are two Unicode spellings of one name: rename or remove one", other, other, at, at)
		}
		spellings[src.name] = at
		if !entry.IsDir() {
			s.inputs = append(s.inputs, src)
		} else if err := s.walk(ctx, at); err != nil {
			return err
		}
		if len(s.inputs) > certs.MaxFiles {
			return fmt.Errorf("the folder has over %d files, the limit for one provider: divide them among several", certs.MaxFiles)
		}
	}
	return nil
}

// examine sets the size of src. It returns the reason for skipping the entry, or "" if the entry is
// to be published.
func (s *scanner) examine(src *inputFile, entry fs.DirEntry) (string, error) {
	if reason := s.skipReasonForName(src.name, entry); reason != "" {
		return reason, nil
	}
	info, err := entry.Info()
	if err != nil {
		return "", err
	}
	src.size = uint64(info.Size())
	switch {
	case os.SameFile(info, s.repo):
		return "the repository itself", nil
	case info.IsDir():
		return "", nil
	case info.Mode()&fs.ModeSymlink != 0:
		return "symbolic link", nil
	case !info.Mode().IsRegular():
		return "not a regular file", nil
	case src.size > certs.MaxSize:
		return "", fmt.Errorf("it has %d bytes; the limit is %d (%d GiB)", src.size, uint64(certs.MaxSize), certs.MaxSize>>30)
	case src.size > maxKeySize:
		return "", nil
	}
	f, err := openRegular(s.root, src.path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	if secret, err := containsKey(f); !secret {
		return "", err
	}
	return "private key", nil
}

func (s *scanner) skipReasonForName(name string, entry fs.DirEntry) string {
	if isJunk(entry.Name()) {
		return "desktop or version-control metadata"
	}
	for _, e := range s.exclude {
		if e.match(name, entry.IsDir()) {
			return "excluded by " + e.text
		}
	}
	if err := certs.CheckName(name); err != nil {
		return err.Error()
	}
	return ""
}

// openRegular opens a regular file. It does not hang if the file has been replaced by a pipe.
func openRegular(root *os.Root, name string) (*os.File, error) {
	f, err := osfile.OpenIn(root, name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		_ = f.Close()
		return nil, errUnstable
	}
	return f, nil
}

// An inputError is a problem in the folder that is being published, and not in the repository.
type inputError struct {
	name string
	err  error
}

func (e inputError) Error() string {
	return fmt.Sprintf("cannot publish %q: %v\nNothing was published. Fix that, or leave it out with --exclude", e.name, e.err)
}

func (e inputError) Unwrap() error { return e.err }
