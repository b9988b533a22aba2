package fleet

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/content/repo"
)

// A signedLog has every certificate that was ever signed, with the content that the signer meant.
type signedLog struct {
	signed map[certs.InstanceID][]byte
	names  map[certs.FileID]string
	// byTag has the certificates of each blob, by the tag that names the blob in a data frame.
	byTag map[[4]byte][]*certs.Certificate
}

func newSignedLog() signedLog {
	return signedLog{map[certs.InstanceID][]byte{}, map[certs.FileID]string{}, map[[4]byte][]*certs.Certificate{}}
}

func (f *fleet) recordSigned(c *certs.Certificate, content []byte) {
	if _, known := f.signedLog.signed[c.InstanceID()]; known {
		return
	}
	f.note("signed: %s", describe(c))
	f.signedLog.signed[c.InstanceID()], f.signedLog.names[c.FileID()] = content, c.Provider+"/"+c.Name
	for form := range c.Forms() {
		id := c.BlobOf(form).ID()
		f.signedLog.byTag[[4]byte(id[:])] = append(f.signedLog.byTag[[4]byte(id[:])], c)
	}
}

// recordManifest records the certificates in the provider's manifest. It also checks that
// they match what the provider meant to publish.
func (p *provider) recordManifest() {
	file, err := os.Open(filepath.Join(p.repoDir(), repo.ManifestName(p.name)))
	p.check(err)
	defer file.Close()
	manifest, err := repo.ReadManifest(file, p.name)
	p.check(err)
	for p.manifest = nil; ; {
		c, err := manifest.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		p.check(err)
		content, meant := p.published[c.Name]
		if !c.IsCatalogue() && (c.Withdrawn == meant || meant && c.SHA256 != sha256.Sum256(content)) {
			p.fail("%s is not what the provider published", describe(&c.Certificate))
		}
		p.recordSigned(&c.Certificate, content)
		p.manifest = append(p.manifest, &c.Certificate)
	}
}
