package certs

// An Encoding is a blob from which the file can be made. A device ignores the
// kinds that it does not know.
type Encoding struct {
	Kind   uint8  // Compressed, Patch, or one of a later release
	Size   uint64 // bytes
	Root   Hash   // of its hash tree, under the file's salt
	Params []byte // at most 255 bytes, whose meaning depends on Kind
}

// The kinds of Encoding.
const (
	// Compressed needs nothing else, and has no Params.
	Compressed = 1
	// Patch needs an earlier content. Params is the first 16 bytes of its SHA-256.
	Patch = 2
)

// A Form is one of the blobs that give a version: Plain, or else its encoding
// number Form-1.
type Form uint8

// Plain is the file itself.
const Plain Form = 0

// Forms returns how many forms the version has.
func (c *Certificate) Forms() Form { return Form(len(c.Encodings) + 1) }

// BlobOf returns a form, below Forms, as something to transfer. All have the
// file's salt.
func (c *Certificate) BlobOf(f Form) Blob {
	blob := c.Blob()
	if f != Plain {
		blob.Size, blob.Root = c.Encodings[f-1].Size, c.Encodings[f-1].Root
	}
	return blob
}

// Decodes reports whether a device can make the file from a form, if it has the
// content of base. base may be nil.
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
