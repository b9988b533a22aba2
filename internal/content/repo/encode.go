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
	// maxPatches, with the compressed form, leaves 16 bytes of certs.MaxSignedSize
	// spare for the longest name in the largest batch.
	maxPatches = 3
	// A smaller file shares its frame with others, and gains less than decoding costs.
	minEncodedSize = 512
	// entrySize is what an encoding adds to a certificate, besides its Params.
	entrySize = 26
	// paramsSize is how much of its base's SHA-256 a patch names.
	paramsSize = 16
)

var errTooLarge = errors.New("the encoding does not pay")

// mostThatPays returns the size up to which an encoding is clearly better than a
// form of size other: by a tenth, after what it adds to the certificate.
func mostThatPays(other uint64, e certs.Encoding) int64 {
	return int64(other-other/10) - int64(entrySize+len(e.Params))
}

// encode stages and returns the encodings that pay, of a content that is new
// under its name: the compressed form, then patches from the newest base on.
func (e *edition) encode(ctx context.Context, name string, src io.ReaderAt, c content) (all []certs.Encoding, _ error) {
	if name == "" || c.size < minEncodedSize {
		return nil, nil
	}
	bases, err := e.bases(name, c)
	if err != nil {
		return nil, err
	}
	bases = bases[:min(len(bases), maxPatches)]
	other := c.size
	for _, base := range slices.Concat([]*content{nil}, bases) {
		encoding, ok, err := e.blobs.encode(ctx, src, c, base, other)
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

// bases returns a file's earlier contents, other than c, from the newest on.
func (e *edition) bases(name string, c content) (bases []*content, err error) {
	old := e.published[name]
	if old == nil {
		return nil, nil
	}
	if e.earlier == nil {
		h, err := e.blobs.repo.loadHistory()
		if err != nil {
			return nil, err
		}
		e.earlier = h.contents()
	}
	seen := map[[sha256.Size]byte]bool{c.sum: true}
	for _, base := range slices.Concat([]content{contentOf(&old.Certificate)}, e.earlier[name]) {
		if base.size > 0 && base.size <= certs.MaxSize && !seen[base.sum] {
			seen[base.sum], bases = true, append(bases, &base)
		}
	}
	return bases, nil
}

// carry returns the encodings of old, whose content src has, that the repository
// has or can have again. It reports whether it has made any again.
func (e *edition) carry(ctx context.Context, old *certs.Certificate, src io.ReaderAt) (kept []certs.Encoding, remade bool, _ error) {
	c := contentOf(old)
	for _, encoding := range old.Encodings {
		if e.blobs.hasBlob(c.encoded(encoding)) {
			kept = append(kept, encoding)
			continue
		}
		bases, err := e.bases(old.Name, c)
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
		if encoding, ok, err := e.blobs.encode(ctx, src, c, bases[i], c.size); err != nil {
			return nil, false, err
		} else if ok {
			kept, remade = append(kept, encoding), true
		}
	}
	return kept, remade, nil
}

func encodingFrom(base *content) certs.Encoding {
	if base == nil {
		return certs.Encoding{Kind: certs.Compressed}
	}
	return certs.Encoding{Kind: certs.Patch, Params: base.sum[:paramsSize]}
}

func sameEncodings(a, b []certs.Encoding) bool {
	return slices.EqualFunc(a, b, func(a, b certs.Encoding) bool { return a.Size == b.Size && a.Root == b.Root })
}

// encode stages the patch from base to c, or the compressed form if base is nil.
// It reports false if that would not pay beside a form of size other, or if the
// base is missing or damaged.
func (b *blobs) encode(ctx context.Context, src io.ReaderAt, c content, base *content, other uint64) (e certs.Encoding, ok bool, err error) {
	e = encodingFrom(base)
	limit, size := mostThatPays(other, e), int64(c.size)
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
	if ok, err := patch.Promising(ctx, src, size, from, fromSize); err != nil || !ok {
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
	// The file may have changed since it was packed.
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

// open returns a published content's blob. A short one counts as missing.
func (b *blobs) open(c content) (*os.File, error) {
	if !b.stored(c.blob()) {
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
