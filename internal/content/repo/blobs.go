package repo

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// A blobWriter adds blobs to one provider's folder in the repository. New blobs wait in a staging
// folder until all of them are synced together, so a blob that has its final name is always
// complete.
type blobWriter struct {
	packer
	repo         *repository
	staging      string                        // the path of the staging folder
	staged       map[certs.BlobID]string       // the path of each blob in the staging folder
	known        map[[sha256.Size]byte]content // the contents that are published or staged
	unsyncedDirs []string                      // folders whose entries are not yet synced
	created      int                           // how many files have been created in the staging folder
	scratch      *os.File                      // the temporary file of spool; nil until it is needed
}

func newBlobWriter(r *repository) *blobWriter {
	b := &blobWriter{
		packer:  newPacker(),
		repo:    r,
		staging: r.path(providerPrefix + r.record.Name + "/staging"),
		staged:  map[certs.BlobID]string{},
		known:   map[[sha256.Size]byte]content{},
	}
	for _, c := range r.files {
		b.known[c.SHA256] = contentOf(&c.Certificate)
	}
	return b
}

func (b *blobWriter) path(id certs.BlobID) string {
	return b.repo.path(BlobName(b.repo.record.Name, id))
}

// isStored reports whether the repository has the blob at its full length. An empty file needs no
// blob, so it always counts as stored.
func (b *blobWriter) isStored(blob certs.Blob) bool {
	if blob.Size == 0 {
		return true
	}
	layout := certs.NewLayout(blob.Size)
	info, err := os.Stat(b.path(blob.ID()))
	return err == nil && info.Size() == layout.Offset(layout.Blocks())
}

func (b *blobWriter) hasBlob(blob certs.Blob) bool {
	return b.staged[blob.ID()] != "" || b.isStored(blob)
}

func (b *blobWriter) has(c content) bool { return b.hasBlob(c.blob()) }

// add computes the tree root of src and returns c with that root. It stages the blob unless the
// blob is already stored or staged. The root is always computed from src and never read from the
// repository, because others can write to the repository.
func (b *blobWriter) add(ctx context.Context, src io.ReaderAt, c content) (_ content, err error) {
	if known, ok := b.known[c.sum]; c.size == 0 || ok && b.has(known) {
		c.root, err = b.pack(ctx, discardAt{}, src, c)
		if err != nil || b.has(c) {
			return c, err
		}
	}
	f, err := b.create()
	if err != nil {
		return c, err
	}
	c.root, err = b.pack(ctx, f, src, c)
	if err = errors.Join(err, f.Close()); err != nil {
		_ = os.Remove(f.Name())
		return c, err
	}
	b.staged[c.blob().ID()] = f.Name()
	b.known[c.sum] = c
	return c, nil
}

func (b *blobWriter) create() (*os.File, error) {
	if err := b.mkdir(b.staging); err != nil {
		return nil, err
	}
	b.created++
	return durable.Create(filepath.Join(b.staging, strconv.Itoa(b.created)), durable.Public)
}

// commit syncs the staged blobs and moves them to their final names.
func (b *blobWriter) commit() error {
	if err := durable.Sync(slices.Collect(maps.Values(b.staged))...); err != nil {
		return err
	}
	for id, staged := range b.staged {
		path := b.path(id)
		if err := b.mkdir(filepath.Dir(path)); err != nil {
			return err
		}
		if err := os.Rename(staged, path); err != nil {
			return err
		}
		b.unsyncedDirs = append(b.unsyncedDirs, filepath.Dir(path))
	}
	slices.Sort(b.unsyncedDirs)
	return durable.Sync(slices.Compact(b.unsyncedDirs)...)
}

func (b *blobWriter) mkdir(path string) error {
	changed, err := durable.Mkdir(path, durable.Public)
	b.unsyncedDirs = append(b.unsyncedDirs, changed...)
	return err
}

// clean removes the staging folder, with anything that this publish or a crashed one left in it.
func (b *blobWriter) clean() error {
	if b.scratch != nil {
		_ = b.scratch.Close() // its content is no longer needed
		b.scratch = nil
	}
	return os.RemoveAll(b.staging)
}
