package repo

import (
	"bufio"
	"compress/flate"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"broadside/certs"
)

// maxManifestSize bounds the compressed form, as the count of certificates and
// their size bound what it inflates to.
const maxManifestSize = (certs.MaxFiles + 2) * (certs.MaxSignedSize + 8)

// A Manifest reads one provider's record and certificates, one at a time. It
// checks their form and order; only a certs.Trust can say if they are genuine.
type Manifest struct {
	Provider certs.Provider

	in   *bufio.Reader
	last *certs.Signed
	read int
	item [certs.MaxSignedSize]byte
}

// ReadManifest starts to read the manifest of the named provider.
func ReadManifest(r io.Reader, provider string) (*Manifest, error) {
	m, err := openManifest(r)
	if err == nil && m.Provider.Name != provider {
		return nil, fmt.Errorf("%w manifest: it belongs to provider %s", certs.ErrMalformed, m.Provider.Name)
	}
	return m, err
}

func openManifest(r io.Reader) (*Manifest, error) {
	inflated, err := gzip.NewReader(io.LimitReader(r, maxManifestSize))
	if err != nil {
		return nil, damaged(err)
	}
	m := &Manifest{in: bufio.NewReader(inflated)}
	line, err := m.in.ReadSlice('\n')
	if err != nil {
		return nil, damaged(err)
	}
	if err := checkHeader(string(line), kindManifest); err != nil {
		return nil, err
	}
	record, err := m.readItem()
	if err != nil {
		return nil, damaged(err)
	}
	if m.Provider, err = certs.ParseProvider(record); err != nil {
		return nil, m.confirm(err)
	}
	return m, nil
}

// Next returns the next certificate in order of name, so the catalogue's is
// first. After the last it returns io.EOF.
func (m *Manifest) Next() (*certs.Signed, error) {
	if _, err := m.in.Peek(1); errors.Is(err, io.EOF) {
		return nil, io.EOF // gzip has checked its length and checksum
	} else if err != nil {
		return nil, damaged(err)
	}
	item, err := m.readItem()
	if err != nil {
		return nil, damaged(err)
	}
	c, err := certs.ParseSigned(item)
	if err != nil {
		return nil, m.confirm(err)
	}
	m.read++
	if m.read > certs.MaxFiles+1 || c.Provider != m.Provider.Name || m.last != nil && c.Name <= m.last.Name {
		return nil, fmt.Errorf("%w manifest: certificate %d is out of place", certs.ErrMalformed, m.read)
	}
	m.last = c
	return c, nil
}

// confirm believes that an item is of a later format only if gzip's checksum, at the
// end, is right. Damage can give an item any first byte.
func (m *Manifest) confirm(cause error) error {
	if errors.Is(cause, certs.ErrFormat) {
		if _, err := io.Copy(io.Discard, io.LimitReader(m.in, maxManifestSize)); err != nil {
			return damaged(err)
		}
	}
	return cause
}

// all returns the remaining certificates by name.
func (m *Manifest) all() (map[string]*certs.Signed, error) {
	files := map[string]*certs.Signed{}
	for {
		c, err := m.Next()
		if errors.Is(err, io.EOF) {
			return files, nil
		} else if err != nil {
			return nil, err
		}
		files[c.Name] = c
	}
}

func (m *Manifest) readItem() ([]byte, error) {
	if _, err := io.ReadFull(m.in, m.item[:2]); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(m.item[:]))
	if size > len(m.item) {
		return nil, fmt.Errorf("%w manifest: an item has %d bytes", certs.ErrMalformed, size)
	}
	_, err := io.ReadFull(m.in, m.item[:size])
	return m.item[:size], err
}

// damaged tells a fault in the bytes from a failure to read them.
func damaged(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w manifest: cut short", certs.ErrMalformed)
	case errors.Is(err, gzip.ErrHeader), errors.Is(err, gzip.ErrChecksum), errors.Is(err, bufio.ErrBufferFull),
		errors.As(err, new(flate.CorruptInputError)):
		return fmt.Errorf("%w manifest: %w", certs.ErrMalformed, err)
	}
	return err
}

func writeManifest(w io.Writer, record certs.Provider, files []*certs.Signed) error {
	// The first error sticks in each writer, and comes out when it ends.
	out := bufio.NewWriterSize(w, copySize)
	deflated := gzip.NewWriter(out)
	item := func(b []byte) {
		_, _ = deflated.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(b))), b...))
	}
	_, _ = io.WriteString(deflated, header(kindManifest))
	item(record.Marshal())
	for _, c := range files {
		item(c.Marshal())
	}
	if err := deflated.Close(); err != nil {
		return err
	}
	return out.Flush()
}
