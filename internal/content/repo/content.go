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

// A content identifies the bytes of a file by the values that its certificate has.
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

// A packer converts files to their packed form. It reads each file twice: first to compute the
// SHA-256, and then to build the hash tree, whose salt comes from that SHA-256. It reuses its
// buffers from one file to the next.
type packer struct {
	in  *bufio.Reader
	out *bufio.Writer
}

func newPacker() packer {
	return packer{in: bufio.NewReaderSize(nil, copySize), out: bufio.NewWriterSize(nil, copySize)}
}

// measure returns the size and the SHA-256 of a file. It does not set the root.
func (p packer) measure(ctx context.Context, src io.ReaderAt) (content, error) {
	p.rewind(ctx, src)
	hash := sha256.New()
	size, err := p.in.WriteTo(hash)
	return content{size: uint64(size), sum: [sha256.Size]byte(hash.Sum(nil))}, err
}

// pack writes the packed form of src to dst and returns its root. The copy, the tree and a second
// SHA-256 all come from the same read of the file. If that SHA-256 equals the one in c, they are
// all consistent, even if another program is changing the file. Otherwise pack returns errUnstable.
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

// copy writes the packed form of src to dst and returns its root. It uses only the size and the
// salt of blob. It also writes the plain data to tee.
func (p packer) copy(ctx context.Context, dst io.WriterAt, src io.ReaderAt, blob certs.Blob, tee io.Writer) (certs.Hash, error) {
	layout := certs.NewLayout(min(blob.Size, certs.MaxSize)) // BuildTree refuses a larger size
	p.rewind(ctx, src)
	p.out.Reset(io.NewOffsetWriter(dst, layout.Offset(layout.Nodes())))
	root, err := certs.BuildTree(dst, io.TeeReader(p.in, io.MultiWriter(tee, p.out)), blob.Size, blob.Salt)
	if err != nil {
		return root, err
	}
	return root, p.out.Flush()
}

func (p packer) rewind(ctx context.Context, src io.ReaderAt) {
	p.in.Reset(io.NewSectionReader(cancellableReader{ctx, src}, 0, certs.MaxSize+1))
}

// A cancellableReader fails every read once its context has ended.
type cancellableReader struct {
	ctx context.Context
	src io.ReaderAt
}

func (r cancellableReader) ReadAt(p []byte, off int64) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.src.ReadAt(p, off)
}

type discardAt struct{}

func (discardAt) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
