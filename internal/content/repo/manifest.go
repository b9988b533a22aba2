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

// maxManifestSize limits the size of a compressed manifest. The size after decompression is limited
// by the maximum number and size of certificates.
const maxManifestSize = (certs.MaxFiles + 2) * (certs.MaxSignedSize + 8)

// A Manifest reads one provider's record, and then its certificates one at a time. It checks their
// syntax and order. Only a certs.Trust can check that they are genuine.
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
		return nil, wrapMalformed(err)
	}
	m := &Manifest{in: bufio.NewReader(inflated)}
	line, err := m.in.ReadSlice('\n')
	if err != nil {
		return nil, wrapMalformed(err)
	}
	if err := checkHeader(string(line), kindManifest); err != nil {
		return nil, err
	}
	record, err := m.readItem()
	if err != nil {
		return nil, wrapMalformed(err)
	}
	if m.Provider, err = certs.ParseProvider(record); err != nil {
		return nil, m.confirmLaterFormat(err)
	}
	return m, nil
}

// Next returns the next certificate in order of name, so the catalogue's certificate comes first.
// After the last certificate it returns io.EOF.
func (m *Manifest) Next() (*certs.Signed, error) {
	if _, err := m.in.Peek(1); errors.Is(err, io.EOF) {
		return nil, io.EOF // gzip has checked its length and checksum
	} else if err != nil {
		return nil, wrapMalformed(err)
	}
	item, err := m.readItem()
	if err != nil {
		return nil, wrapMalformed(err)
	}
	c, err := certs.ParseSigned(item)
	if err != nil {
		return nil, m.confirmLaterFormat(err)
	}
	m.read++
	if m.read > certs.MaxFiles+1 || c.Provider != m.Provider.Name || m.last != nil && c.Name <= m.last.Name {
		return nil, fmt.Errorf("%w manifest: certificate %d is out of place", certs.ErrMalformed, m.read)
	}
	m.last = c
	return c, nil
}

// confirmLaterFormat returns the error to report for an item that could not be parsed. Damage can
// give an item any first byte, so that it appears to be of a later format. That error is therefore
// reported only if the gzip checksum at the end of the manifest is correct.
func (m *Manifest) confirmLaterFormat(cause error) error {
	if errors.Is(cause, certs.ErrFormat) {
		if _, err := io.Copy(io.Discard, io.LimitReader(m.in, maxManifestSize)); err != nil {
			return wrapMalformed(err)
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

// wrapMalformed wraps err in certs.ErrMalformed if it means that the manifest's bytes are invalid.
// It returns an I/O error unchanged.
func wrapMalformed(err error) error {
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
	// Each writer remembers its first error, and returns it from Close or Flush.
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
