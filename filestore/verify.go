package filestore

import (
	"context"
	"fmt"
	"io/fs"
	"os"

	"broadside/certs"
)

// verifyBlocks is how many are read at once, to be checked.
const verifyBlocks = 64

var errLacking = fmt.Errorf("missing, or of another size: %w", certs.ErrAltered)

// A stored is the copy of a version that an entry had at one moment.
type stored struct {
	entry *entry
	cert  *certs.Certificate
	body  bodyID
}

// stored needs mu.
func (e *entry) stored() stored { return stored{e, e.held, e.body} }

// is reports whether the entry still has this copy, in that state. It needs mu.
func (k stored) is(p presence) bool { return k.entry.body == k.body && k.entry.presence == p }

// verify reads all of the held version c from its file. The result is as for Read.
func (s *Store) verify(ctx context.Context, c *certs.Certificate) error {
	k, err := s.bodyOf(c)
	if err != nil {
		return err
	}
	err = s.disk.checkAll(ctx, k, func(uint64) {})
	if isRot(err) {
		return s.spoilt(k, err)
	}
	return err
}

func (d *disk) checkAll(ctx context.Context, k stored, progress func(bytes uint64)) (err error) {
	if d.lacks(k.cert) {
		return errLacking
	}
	var buf []byte
	layout := certs.NewLayout(k.cert.Size)
	for first := layout.Nodes(); first < layout.Blocks(); first = stepEnd(&layout, first) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if buf, err = d.check(k, buf, first, stepEnd(&layout, first)); err != nil {
			return err
		}
		progress(uint64(len(buf)))
	}
	return nil
}

// stepEnd takes a blob with no tree file at once, as it is hashed as a whole.
func stepEnd(l *certs.Layout, first uint32) uint32 {
	if !hasTreeFile(l) {
		return l.Blocks()
	}
	return min(first+verifyBlocks, l.Blocks())
}

// check reads blocks through the file's name, as one that is kept open for peers
// may no longer be the one that has it.
func (d *disk) check(k stored, buf []byte, first, end uint32) ([]byte, error) {
	if d.lacks(k.cert) {
		return nil, errLacking
	}
	layout := certs.NewLayout(k.cert.Size)
	if !hasTreeFile(&layout) {
		return d.readSmall(filePath(k.cert), k.cert.Blob(), buf, first, end)
	}
	packed, err := d.openPacked(filePath(k.cert), k.body, &layout, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer packed.Close()
	return certs.NewReader(k.cert.Blob(), packed).ReadBlocks(buf, first, end)
}

// lstat only looks, so it can do without the root, which costs a system call for
// each folder.
func (d *disk) lstat(name string) (fs.FileInfo, error) {
	return os.Lstat(d.root.Name() + "/" + name)
}
