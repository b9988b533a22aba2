package repo

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"broadside/certs"
)

// spool stores the output of write in a temporary file, and returns a reader that is valid until
// the next call. It returns errTooLarge as soon as the output exceeds limit bytes. An encoding
// cannot be packed while it is being made, because the offset of its data in the packed form
// depends on its size.
func (b *blobWriter) spool(limit int64, write func(io.Writer) error) (_ *io.SectionReader, err error) {
	if b.scratch == nil {
		if err := b.mkdir(b.staging); err != nil {
			return nil, err
		}
		if b.scratch, err = os.Create(filepath.Join(b.staging, "spool")); err != nil {
			return nil, err
		}
	}
	w := &limitedWriter{w: io.NewOffsetWriter(b.scratch, 0), left: limit}
	if err := write(w); err != nil {
		return nil, err
	}
	return io.NewSectionReader(b.scratch, 0, limit-w.left), nil
}

type limitedWriter struct {
	w    io.Writer
	left int64
}

func (l *limitedWriter) Write(p []byte) (int, error) {
	l.left -= int64(len(p))
	if l.left < 0 {
		return 0, errTooLarge
	}
	return l.w.Write(p)
}

// addEncoded stages the blob of an encoding whose data is in src, and returns its root. It uses
// only the size and the salt of blob.
func (b *blobWriter) addEncoded(ctx context.Context, src io.ReaderAt, blob certs.Blob) (certs.Hash, error) {
	f, err := b.create()
	if err != nil {
		return blob.Root, err
	}
	blob.Root, err = b.copy(ctx, f, src, blob, io.Discard)
	err = errors.Join(err, f.Close())
	if err == nil && !b.hasBlob(blob) {
		b.staged[blob.ID()] = f.Name()
	}
	return blob.Root, err
}
