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
	layout := certs.NewLayout(min(c.size, certs.MaxSize)) // BuildTree refuses more
	p.rewind(ctx, src)
	p.out.Reset(io.NewOffsetWriter(dst, layout.Offset(layout.Nodes())))
	hash := sha256.New()
	root, err := certs.BuildTree(dst, io.TeeReader(p.in, io.MultiWriter(hash, p.out)), c.size, c.blob().Salt)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return root, errUnstable
	} else if err != nil {
		return root, err
	}
	if more, _ := p.in.Peek(1); len(more) > 0 || [sha256.Size]byte(hash.Sum(nil)) != c.sum {
		return root, errUnstable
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
