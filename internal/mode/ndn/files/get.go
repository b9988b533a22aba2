package files

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/crypto/cryptobyte"

	"broadside/certs"
	"broadside/internal/mode/ndn/packet"
)

var errWithdrawn = errors.New("its provider has withdrawn it")

// A Spool is temporary storage for a file. The segments are written in any order, and then read
// back to check the hash.
type Spool interface {
	io.WriterAt
	io.ReaderAt
}

// Get fetches a file through the forwarder at the other end of conn, and closes conn. Use the
// spool's content only if Get returns no error. It is then exactly what the provider signed.
func Get(ctx context.Context, conn net.Conn, trust *certs.Trust, f File, into Spool, progress func(done, total uint64)) (*certs.Certificate, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	client := newClient(ctx, conn)
	c, err := client.certificate(ctx, trust, f)
	if err != nil {
		return nil, err
	}
	versioned := f.ndnName().WithNumber(packet.Version, versionOf(c))
	var done uint64
	err = client.fetchAll(ctx, segmentsOf(c), func(n uint64) *packet.Interest {
		i := packet.NewInterest(versioned.WithNumber(packet.Segment, n), interestLifetime)
		i.MustBeFresh = true // a false copy in a cache is then served only briefly
		return i
	}, func(n uint64, d *packet.Data) error {
		if uint64(len(d.Content)) != min(segmentSize, c.Size-n*segmentSize) {
			return certs.ErrAltered
		}
		done += uint64(len(d.Content))
		progress(done, c.Size)
		_, err := into.WriteAt(d.Content, int64(n*segmentSize))
		return err
	})
	if err != nil {
		return nil, err
	}
	hash := sha256.New()
	if _, err := io.Copy(hash, io.NewSectionReader(into, 0, int64(c.Size))); err != nil {
		return nil, err
	} else if [sha256.Size]byte(hash.Sum(nil)) != c.SHA256 {
		return nil, certs.ErrAltered
	}
	return c, nil
}

// certificate fetches and checks a file's certificate, which also gives the version. It first
// fetches this device's own record of the provider, so that a neighbour cannot make it accept a
// revoked key.
func (c *client) certificate(ctx context.Context, trust *certs.Trust, f File) (*certs.Certificate, error) {
	known, err := c.fetchLatest(ctx, recordsRoot.Join(f.Provider))
	if err != nil {
		return nil, err
	}
	if record, err := certs.ParseProvider(known.Content); err == nil {
		_, _ = trust.Add(record) // a record signed by another CA is ignored
	}
	d, err := c.fetchLatest(ctx, f.ndnName().With(packet.Keyword, certificate))
	if err != nil {
		return nil, err
	}
	cert, err := checkCertificate(d.Content, trust, f)
	if err != nil {
		return nil, fmt.Errorf("its certificate is refused: %w", err)
	}
	if cert.Withdrawn {
		return nil, errWithdrawn
	}
	return cert, nil
}

func checkCertificate(content cryptobyte.String, trust *certs.Trust, f File) (*certs.Certificate, error) {
	var rawRecord cryptobyte.String
	ok := content.ReadUint16LengthPrefixed(&rawRecord)
	if !ok {
		return nil, certs.ErrMalformed
	}
	record, recordErr := certs.ParseProvider(rawRecord)
	signed, err := certs.ParseSigned(content)
	if err := cmp.Or(recordErr, err); err != nil {
		return nil, err
	} else if _, err := trust.Add(record); err != nil {
		return nil, err
	} else if err := trust.Check(signed); err != nil {
		return nil, err
	} else if (File{signed.Provider, signed.Name}) != f {
		return nil, errors.New("it is for another file")
	}
	return &signed.Certificate, nil
}
