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

// margin is left sound on each side of a file's middle. It is more than import
// reads at once, and gives up together, so that no block is lost to both halves.
const margin = 600_000

// LeastHalved is the smallest size of file for Half.
const LeastHalved = 4 * margin

// Half returns the stock of a device that has imported a cargo of one file from a
// copy of its repository in which the other half is zeros. Which is 0 or 1.
func (b Broadside) Half(ctx context.Context, dir string, p testbed.Provider, c *Cargo, which int) (Stock, error) {
	whole := p.Repo
	p.Repo = filepath.Join(dir, "repo")
	if err := cloneTree(whole, p.Repo, func(string) bool { return false }); err != nil {
		return Stock{}, err
	}
	if err := spoil(p.Repo, c.Size, 1-which); err != nil {
		return Stock{}, err
	}
	s, err := b.Import(ctx, dir, Blank(), &p)
	if err == nil || s.store == "" {
		return s, errors.Join(errors.New("the import of a damaged repository did not fail as it should"), err)
	}
	return s, nil
}

// spoil zeroes one half of the content of a file, which is the end of its blob.
func spoil(repo string, size int64, which int) error {
	spoilt := 0
	err := filepath.WalkDir(repo, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		blob, err := os.ReadFile(path)
		if err != nil || int64(len(blob)) < size {
			return err
		}
		spoilt++
		content := blob[int64(len(blob))-size:]
		clear([][]byte{content[:size/2-margin], content[size/2+margin:]}[which])
		return os.WriteFile(path, blob, 0o644)
	})
	if err == nil && spoilt != 1 {
		err = fmt.Errorf("%s has %d files of %d bytes or more, where one blob was expected", repo, spoilt, size)
	}
	return err
}
