package tool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"broadside/internal/test/rig/testbed"
)

// margin is how many bytes are left intact on each side of a file's middle. An import
// discards all that it read at once if any of it is damaged. The margin is larger than one
// such read, so no block is missing from both halves.
const margin = 600_000

// MinSizeForHalf is the smallest file size that ImportHalf can handle.
const MinSizeForHalf = 4 * margin

// ImportHalf returns the template of a device that has one half of a file set's only file.
// which is 0 for the first half and 1 for the second. The device imports from a copy of the
// repository in which the other half is zeros.
func (b Broadside) ImportHalf(ctx context.Context, dir string, p testbed.Provider, set *FileSet, which int) (StoreTemplate, error) {
	original := p.Repo
	p.Repo = filepath.Join(dir, "repo")
	if err := cloneTree(original, p.Repo, func(string) bool { return false }); err != nil {
		return StoreTemplate{}, err
	}
	if err := zeroHalf(p.Repo, set.Size, 1-which); err != nil {
		return StoreTemplate{}, err
	}
	s, err := b.Import(ctx, dir, Blank(), &p)
	if err == nil || s.store == "" {
		return s, errors.Join(errors.New("the import of a damaged repository did not fail as it should"), err)
	}
	return s, nil
}

// zeroHalf overwrites one half of a file's content with zeros in the repository. The content
// is the last part of the file's blob.
func zeroHalf(repo string, size int64, which int) error {
	changed := 0
	err := filepath.WalkDir(repo, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		blob, err := os.ReadFile(path)
		if err != nil || int64(len(blob)) < size {
			return err
		}
		changed++
		content := blob[int64(len(blob))-size:]
		clear([][]byte{content[:size/2-margin], content[size/2+margin:]}[which])
		return os.WriteFile(path, blob, 0o644)
	})
	if err == nil && changed != 1 {
		err = fmt.Errorf("%s has %d files of %d bytes or more, where one blob was expected", repo, changed, size)
	}
	return err
}
