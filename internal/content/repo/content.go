package repo

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"io"

	"broadside/certs"
)

const copySize = 256 << 10

var errUnstable = errors.New("it keeps changing while it is read")

// A content is what a certificate says of a file's bytes.
type content struct {
	size uint64
	sum  [sha256.Size]byte
	root certs.Hash
}

func contentOf(c *certs.Certificate) content {
	return content{size: c.Size, sum: c.SHA256, root: c.Root}
}

func (c content) blob() certs.Blob {
	return (&certs.Certificate{Size: c.size, SHA256: c.sum, Root: c.root}).Blob()
}

func (c content) encoded(e certs.Encoding) certs.Blob {
	return certs.Blob{Size: e.Size, Salt: c.blob().Salt, Root: e.Root}
}

// A packer reads files twice: for the SHA-256, and then for the tree that the
// SHA-256 salts. Its buffers serve one file after another.
type packer struct {
	in  *bufio.Reader
	out *bufio.Writer
}

func newPacker() packer {
	return packer{in: bufio.NewReaderSize(nil, copySize), out: bufio.NewWriterSize(nil, copySize)}
}

// measure returns a file's content without its root.
func (p packer) measure(ctx context.Context, src io.ReaderAt) (content, error) {
	p.rewind(ctx, src)
	hash := sha256.New()
	size, err := p.in.WriteTo(hash)
	return content{size: uint64(size), sum: [sha256.Size]byte(hash.Sum(nil))}, err
}

// pack writes the packed form to dst and returns its root. The copy, the tree
// and a second SHA-256 all come from one reading, so if that SHA-256 is c's,
// they agree whatever is happening to the file.
func (p packer) pack(ctx context.Context, dst io.WriterAt, src io.ReaderAt, c content) (certs.Hash, error) {
	hash := sha256.New()
	root, err := p.copy(ctx, dst, src, c.blob(), hash)
	if err != nil {
		return root, unstableIfShort(err)
	}
	if more, _ := p.in.Peek(1); len(more) > 0 || [sha256.Size]byte(hash.Sum(nil)) != c.sum {
		return root, errUnstable
	}
	return root, nil
}

// copy writes to dst the packed form of a blob whose root it is to find, and to
// tee the data.
func (p packer) copy(ctx context.Context, dst io.WriterAt, src io.ReaderAt, blob certs.Blob, tee io.Writer) (certs.Hash, error) {
	layout := certs.NewLayout(min(blob.Size, certs.MaxSize)) // BuildTree refuses more
	p.rewind(ctx, src)
	p.out.Reset(io.NewOffsetWriter(dst, layout.Offset(layout.Nodes())))
	root, err := certs.BuildTree(dst, io.TeeReader(p.in, io.MultiWriter(tee, p.out)), blob.Size, blob.Salt)
	if err != nil {
		return root, err
	}
	return root, p.out.Flush()
}

func (p packer) rewind(ctx context.Context, src io.ReaderAt) {
	p.in.Reset(io.NewSectionReader(interruptible{ctx, src}, 0, certs.MaxSize+1))
}

type interruptible struct {
	ctx context.Context
	src io.ReaderAt
}

func (r interruptible) ReadAt(p []byte, off int64) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.src.ReadAt(p, off)
}

type discardAt struct{}

func (discardAt) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
