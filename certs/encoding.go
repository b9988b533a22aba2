package certs

// An Encoding is a blob from which the file can be made. A device ignores the
// kinds that it does not know.
type Encoding struct {
	Kind   uint8  // Compressed, Patch, or a kind that a later release defines
	Size   uint64 // bytes
	Root   Hash   // the root of its hash tree, which uses the file's salt
	Params []byte // at most 255 bytes, whose meaning depends on Kind
}

// The kinds of Encoding.
const (
	// Compressed is the compressed file. It needs no other file, and has no Params.
	Compressed = 1
	// Patch is the difference from an earlier content of the file, called the base. Params
	// is the first 16 bytes of the base's SHA-256.
	Patch = 2
)

// A Form selects one of the blobs from which a version can be made. Form 0 is Plain, and
// form n is Certificate.Encodings[n-1].
type Form uint8

// Plain is the file itself.
const Plain Form = 0

// Forms returns how many forms the version has.
func (c *Certificate) Forms() Form { return Form(len(c.Encodings) + 1) }

// BlobOf returns the blob of a form, which must be less than c.Forms(). All forms use the
// file's salt.
func (c *Certificate) BlobOf(f Form) Blob {
	blob := c.Blob()
	if f != Plain {
		blob.Size, blob.Root = c.Encodings[f-1].Size, c.Encodings[f-1].Root
	}
	return blob
}

// Decodes reports whether a device that has the content of base can make the file from a
// form. base may be nil.
func (c *Certificate) Decodes(f Form, base *Certificate) bool {
	if f == Plain {
		return true
	}
	switch e := c.Encodings[f-1]; e.Kind {
	case Compressed:
		return len(e.Params) == 0
	case Patch:
		return base != nil && !base.Withdrawn && string(e.Params) == string(base.SHA256[:hashSize])
	}
	return false
}
