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

// A Spool takes a file's segments in any order, and gives them back to be checked.
type Spool interface {
	io.WriterAt
	io.ReaderAt
}

// Get fetches a file through the forwarder at conn, which it closes. The spool's content
// may be used only if there is no error: it is then what the provider signed.
func Get(ctx context.Context, conn net.Conn, trust *certs.Trust, f File, into Spool, progress func(done, total uint64)) (*certs.Certificate, error) {
	ctx, end := context.WithCancel(ctx)
	defer end()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	client := newClient(ctx, conn)
	c, err := client.certificate(ctx, trust, f)
	if err != nil {
		return nil, err
	}
	versioned, done := f.ndnName().WithNumber(packet.Version, versionOf(c)), uint64(0)
	err = client.askAll(ctx, segmentsOf(c), func(n uint64) *packet.Interest {
		i := packet.NewInterest(versioned.WithNumber(packet.Segment, n), lifetime)
		i.MustBeFresh = true // so that a false copy in a cache is soon passed over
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

// certificate also discovers the version. It first asks what the device knows of the
// provider, so that a neighbour cannot bring back a revoked key.
func (c *client) certificate(ctx context.Context, trust *certs.Trust, f File) (*certs.Certificate, error) {
	known, err := c.ask(ctx, recordsRoot.Join(f.Provider))
	if err != nil {
		return nil, err
	}
	if record, err := certs.ParseProvider(known.Content); err == nil {
		_, _ = trust.Add(record) // one under another CA counts for nothing
	}
	d, err := c.ask(ctx, f.ndnName().With(packet.Keyword, certificate))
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
	if !content.ReadUint16LengthPrefixed(&rawRecord) {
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
