package filestore

import (
	"context"
	"fmt"
	"io/fs"
	"os"

	"broadside/certs"
)

// verifyBlocks is how many blocks are read and verified at a time.
const verifyBlocks = 64

var errMissingOrResized = fmt.Errorf("missing, or of another size: %w", certs.ErrAltered)

// A storedCopy identifies the file that an entry had at one moment. It lets code work on
// the file without Store.mu, and check afterwards that the file was not replaced.
type storedCopy struct {
	entry     *entry
	cert      *certs.Certificate
	storageID storageID
}

// storedCopy returns the entry's current copy. The caller holds Store.mu.
func (e *entry) storedCopy() storedCopy { return storedCopy{e, e.held, e.storageID} }

// hasState reports whether the entry still has this copy, and is in the given state. The
// caller holds Store.mu.
func (stored storedCopy) hasState(state contentState) bool {
	return stored.entry.storageID == stored.storageID && stored.entry.state == state
}

// verify reads and checks all of the held version c. It handles damage as Read does.
func (s *Store) verify(ctx context.Context, c *certs.Certificate) error {
	stored, err := s.heldCopy(c)
	if err != nil {
		return err
	}
	err = s.disk.verifyFile(ctx, stored, func(uint64) {})
	if isDamage(err) {
		return s.markDamaged(stored, err)
	}
	return err
}

func (d *disk) verifyFile(ctx context.Context, stored storedCopy, progress func(bytes uint64)) (err error) {
	if d.missingOrResized(stored.cert) {
		return errMissingOrResized
	}
	var buf []byte
	layout := certs.NewLayout(stored.cert.Size)
	for first := layout.Nodes(); first < layout.Blocks(); first = readEnd(&layout, first) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if buf, err = d.readVerified(stored, buf, first, readEnd(&layout, first)); err != nil {
			return err
		}
		progress(uint64(len(buf)))
	}
	return nil
}

// readEnd returns the end of the range of blocks to verify in one read that starts at
// first. A blob with no tree file is read all at once, because it can only be hashed as a
// whole.
func readEnd(l *certs.Layout, first uint32) uint32 {
	if !hasTreeFile(l) {
		return l.Blocks()
	}
	return min(first+verifyBlocks, l.Blocks())
}

// readVerified reads and verifies blocks of a stored copy. It opens the file by name and
// does not use the openFileCache, because the name may now refer to a different file than
// the one that is open.
func (d *disk) readVerified(stored storedCopy, buf []byte, first, end uint32) ([]byte, error) {
	if d.missingOrResized(stored.cert) {
		return nil, errMissingOrResized
	}
	layout := certs.NewLayout(stored.cert.Size)
	if !hasTreeFile(&layout) {
		return d.readSmall(filePath(stored.cert), stored.cert.Blob(), buf, first, end)
	}
	packed, err := d.openPacked(filePath(stored.cert), stored.storageID, &layout, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer packed.Close()
	return certs.NewReader(stored.cert.Blob(), packed).ReadBlocks(buf, first, end)
}

// lstat bypasses os.Root, which costs a system call for each folder in the path. That is
// safe because it neither opens nor changes the file.
func (d *disk) lstat(name string) (fs.FileInfo, error) {
	return os.Lstat(d.root.Name() + "/" + name)
}
