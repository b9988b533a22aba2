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

// blobs adds to a provider's blobs. New ones wait in a staging folder until
// all are synced together, so a blob under its own name is always whole.
type blobs struct {
	packer
	repo    *repository
	staging string
	staged  map[certs.BlobID]string
	known   map[[sha256.Size]byte]content // published or staged
	unsaved []string                      // folders whose entries are not yet synced
	created int                           // files in staging
	scratch *os.File                      // for spool; nil until it is needed
}

func newBlobs(r *repository) *blobs {
	b := &blobs{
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

func (b *blobs) path(id certs.BlobID) string { return b.repo.path(BlobName(b.repo.record.Name, id)) }

// stored reports whether the repository has a blob at its full length. An
// empty file needs none.
func (b *blobs) stored(blob certs.Blob) bool {
	if blob.Size == 0 {
		return true
	}
	layout := certs.NewLayout(blob.Size)
	info, err := os.Stat(b.path(blob.ID()))
	return err == nil && info.Size() == layout.Offset(layout.Blocks())
}

func (b *blobs) hasBlob(blob certs.Blob) bool { return b.staged[blob.ID()] != "" || b.stored(blob) }

func (b *blobs) has(c content) bool { return b.hasBlob(c.blob()) }

// add returns c with its root, and stages its blob unless that is there. The
// root always comes from src, because others can write to the repository.
func (b *blobs) add(ctx context.Context, src io.ReaderAt, c content) (_ content, err error) {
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
	b.staged[c.blob().ID()], b.known[c.sum] = f.Name(), c
	return c, nil
}

func (b *blobs) create() (*os.File, error) {
	if err := b.mkdir(b.staging); err != nil {
		return nil, err
	}
	b.created++
	return durable.Create(filepath.Join(b.staging, strconv.Itoa(b.created)), durable.Public)
}

// commit makes the staged blobs durable under their own names.
func (b *blobs) commit() error {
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
		b.unsaved = append(b.unsaved, filepath.Dir(path))
	}
	slices.Sort(b.unsaved)
	return durable.Sync(slices.Compact(b.unsaved)...)
}

func (b *blobs) mkdir(path string) error {
	changed, err := durable.Mkdir(path, durable.Public)
	b.unsaved = append(b.unsaved, changed...)
	return err
}

// clean removes what this publish, or one that crashed, left in staging.
func (b *blobs) clean() error {
	if b.scratch != nil {
		_ = b.scratch.Close() // nothing in it is wanted
		b.scratch = nil
	}
	return os.RemoveAll(b.staging)
}
