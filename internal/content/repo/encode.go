package repo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

	"broadside/certs"
	"broadside/internal/content/patch"
)

const (
	// maxPatches is the most patches that one version has. With that many patches, the compressed
	// form, the longest name and the largest signing batch, a certificate is still 16 bytes below
	// certs.MaxSignedSize.
	maxPatches = 3
	// minEncodedSize is the size of the smallest file that gets encodings. A smaller file travels
	// in one frame together with other files, and decoding it would cost more than it saves.
	minEncodedSize = 512
	// entrySize is how many bytes an encoding adds to a certificate, not counting its Params.
	entrySize = 26
	// paramsSize is how many bytes of the base's SHA-256 a patch uses to identify its base.
	paramsSize = 16
)

var errTooLarge = errors.New("the encoding saves too little")

// maxUsefulSize returns the largest size at which encoding e is clearly better than another form,
// whose size is other. The encoding must be smaller by a tenth, including the bytes that it adds to
// the certificate.
func maxUsefulSize(other uint64, e certs.Encoding) int64 {
	return int64(other-other/10) - int64(entrySize+len(e.Params))
}

// encode stages and returns the useful encodings of a file's new content. The compressed form comes
// first. The patches follow, starting with the one from the newest base.
func (pub *publication) encode(ctx context.Context, name string, src io.ReaderAt, c content) (all []certs.Encoding, _ error) {
	if name == "" || c.size < minEncodedSize {
		return nil, nil
	}
	bases, err := pub.bases(name, c)
	if err != nil {
		return nil, err
	}
	bases = bases[:min(len(bases), maxPatches)]
	other := c.size
	for _, base := range slices.Concat([]*content{nil}, bases) {
		encoding, ok, err := pub.blobs.encode(ctx, src, c, base, other)
		if err != nil {
			return nil, err
		}
		if ok {
			all = append(all, encoding)
		}
		if ok && base == nil {
			other = encoding.Size
		}
	}
	return all, nil
}

// bases returns the earlier contents of a file, newest first. It leaves out c itself.
func (pub *publication) bases(name string, c content) (bases []*content, err error) {
	old := pub.published[name]
	if old == nil {
		return nil, nil
	}
	if pub.earlierContents == nil {
		h, err := pub.blobs.repo.loadHistory()
		if err != nil {
			return nil, err
		}
		pub.earlierContents = h.contents()
	}
	seen := map[[sha256.Size]byte]bool{c.sum: true}
	for _, base := range slices.Concat([]content{contentOf(&old.Certificate)}, pub.earlierContents[name]) {
		if base.size > 0 && base.size <= certs.MaxSize && !seen[base.sum] {
			seen[base.sum] = true
			bases = append(bases, &base)
		}
	}
	return bases, nil
}

// reuseEncodings is for a file whose content src has not changed since the certificate old. It
// returns those encodings of old that the repository still has or that can be made again. remade
// reports whether any had to be made again.
func (pub *publication) reuseEncodings(ctx context.Context, old *certs.Certificate, src io.ReaderAt) (kept []certs.Encoding, remade bool, _ error) {
	c := contentOf(old)
	for _, encoding := range old.Encodings {
		if pub.blobs.hasBlob(c.encoded(encoding)) {
			kept = append(kept, encoding)
			continue
		}
		bases, err := pub.bases(old.Name, c)
		if err != nil {
			return nil, false, err
		}
		bases = append(bases, nil)
		i := slices.IndexFunc(bases, func(base *content) bool {
			from := encodingFrom(base)
			return from.Kind == encoding.Kind && bytes.Equal(from.Params, encoding.Params)
		})
		if i < 0 {
			continue
		}
		encoding, ok, err := pub.blobs.encode(ctx, src, c, bases[i], c.size)
		if err != nil {
			return nil, false, err
		}
		if ok {
			kept = append(kept, encoding)
			remade = true
		}
	}
	return kept, remade, nil
}

// encodingFrom returns the kind and parameters of the patch from base, or of the compressed form if
// base is nil.
func encodingFrom(base *content) certs.Encoding {
	if base == nil {
		return certs.Encoding{Kind: certs.Compressed}
	}
	return certs.Encoding{Kind: certs.Patch, Params: base.sum[:paramsSize]}
}

func sameEncodings(a, b []certs.Encoding) bool {
	return slices.EqualFunc(a, b, func(a, b certs.Encoding) bool { return a.Size == b.Size && a.Root == b.Root })
}

// encode stages the patch from base to c, or the compressed form if base is nil. It returns false
// if the result would not be clearly smaller than other bytes, or if the base is missing or
// damaged.
func (b *blobWriter) encode(ctx context.Context, src io.ReaderAt, c content, base *content, other uint64) (e certs.Encoding, ok bool, err error) {
	e = encodingFrom(base)
	limit, size := maxUsefulSize(other, e), int64(c.size)
	if limit <= 0 {
		return e, false, nil
	}
	var from io.ReaderAt
	var fromSize int64
	if base != nil {
		f, err := b.open(*base)
		if errors.Is(err, fs.ErrNotExist) {
			return e, false, nil
		} else if err != nil {
			return e, false, err
		}
		defer f.Close()
		layout := certs.NewLayout(base.size)
		fromSize = int64(base.size)
		from = io.NewSectionReader(f, layout.Offset(layout.Nodes()), fromSize)
	}
	if ok, err := patch.LikelySmaller(ctx, src, size, from, fromSize); err != nil || !ok {
		return e, false, unstableIfShort(err)
	}
	if base != nil {
		if found, err := b.measure(ctx, from); err != nil || found.sum != base.sum {
			return e, false, err
		}
	}
	made, err := b.spool(limit, func(w io.Writer) error { return patch.Make(ctx, w, src, size, from, fromSize) })
	if errors.Is(err, errTooLarge) {
		return e, false, nil
	} else if err != nil {
		return e, false, unstableIfShort(err)
	}
	// Decode the result to check it, because the file may have changed since it was packed.
	hash := sha256.New()
	if err := patch.Apply(ctx, hash, made, from, fromSize, size); err != nil {
		return e, false, err
	} else if [sha256.Size]byte(hash.Sum(nil)) != c.sum {
		return e, false, errUnstable
	}
	e.Size = uint64(made.Size())
	e.Root, err = b.addEncoded(ctx, made, c.encoded(e))
	return e, err == nil, err
}

// open opens the blob of a published content. A blob of the wrong length counts as missing.
func (b *blobWriter) open(c content) (*os.File, error) {
	if !b.isStored(c.blob()) {
		return nil, fs.ErrNotExist
	}
	return os.Open(b.path(c.blob().ID()))
}

func unstableIfShort(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errUnstable
	}
	return err
}
