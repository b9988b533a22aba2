package node_test

// This file has the helpers that publish and install patches and compressed files.

import (
	"bytes"
	"slices"

	"broadside/certs"
	"broadside/internal/content/patch"
	"broadside/internal/test/must"
	"broadside/internal/test/rig/fixture"
)

// An encodedVersion is a version of a file, together with its encodings.
type encodedVersion struct {
	fixture.Version
	packed [][]byte // for each encoding, its hash tree followed by its data
}

// An encoding is the data of a patch or of a compressed file.
type encoding struct {
	kind uint8 // certs.Patch or certs.Compressed
	data []byte
}

// encode returns a patch from base to target. If base is nil, it returns target compressed.
func (w *world) encode(target, base []byte) []byte {
	var data bytes.Buffer
	if base == nil {
		must.NoError(w.t, patch.Make(w.t.Context(), &data, bytes.NewReader(target), int64(len(target)), nil, 0))
	} else {
		must.NoError(w.t, patch.Make(w.t.Context(), &data, bytes.NewReader(target), int64(len(target)), bytes.NewReader(base), int64(len(base))))
	}
	return data.Bytes()
}

// publishEncoded publishes content as the next version of base's file. It signs the encodings
// without checking that they give that content.
func (w *world) publishEncoded(base fixture.Version, content []byte, encodings ...encoding) encodedVersion {
	c, nodes := fixture.Describe(base.Cert.Name, content)
	w.Versions[c.Name]++
	c.Version = w.Versions[c.Name]
	v := encodedVersion{Version: fixture.Version{Record: base.Record, Content: content, Tree: nodes}}
	for _, e := range encodings {
		entry := certs.Encoding{Kind: e.kind, Size: uint64(len(e.data))}
		if e.kind == certs.Patch {
			entry.Params = base.Cert.SHA256[:16]
		}
		layout := certs.NewLayout(entry.Size)
		tree := make(fixture.Buffer, layout.Offset(layout.Nodes()))
		entry.Root = must.Get(certs.BuildTree(tree, bytes.NewReader(e.data), entry.Size, c.Blob().Salt))
		c.Encodings = append(c.Encodings, entry)
		v.packed = append(v.packed, slices.Concat(tree, e.data))
	}
	v.Cert = must.Get(w.Signer.Sign([]certs.Certificate{c}))[0]
	return v
}

// publishPatch publishes base with a small change. Form 1 of the new version is a patch, and
// form 2 is the compressed file. With wrongPatch, the patch is valid but gives other content.
func (w *world) publishPatch(base fixture.Version, wrongPatch bool) encodedVersion {
	content := slices.Concat(base.Content[:1000], []byte("a new camera"), base.Content[1000:])
	patchResult := bytes.Clone(content)
	if wrongPatch {
		patchResult[5]++
	}
	return w.publishEncoded(base, content,
		encoding{certs.Patch, w.encode(patchResult, base.Content)},
		encoding{certs.Compressed, w.encode(content, nil)})
}

// publishText publishes a file of 1 MB that compresses to about half.
func (w *world) publishText() []fixture.Version {
	content := w.RandomBytes(1_000_000)
	for i := range content {
		content[i] = 'a' + content[i]%16
	}
	return w.Publish(0, map[string][]byte{"map": content})
}

// writeEncoding puts one encoding in the store, as if it had just arrived.
func (c *car) writeEncoding(v encodedVersion, form certs.Form) {
	in := must.Get(c.Store.BeginForm(v.Cert, form))
	layout := certs.NewLayout(in.Blob().Size)
	must.NoError(c.world.t, in.Write(0, layout.Blocks(), v.packed[form-1]))
	in.Close()
}

// installWithEncodings puts a version and all its encodings in the store, and restarts the car.
func (c *car) installWithEncodings(v encodedVersion) *car {
	c.install([]fixture.Version{v.Version})
	for i := range v.packed {
		c.writeEncoding(v, certs.Form(i+1))
	}
	c.restart()
	return c
}
