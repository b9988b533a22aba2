package fleet

import (
	"bytes"
	"cmp"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"time"

	"broadside/certs"
)

// A carHistory is what the oracle remembers about a car, through all its restarts.
type carHistory struct {
	held     map[certs.FileID]*certs.Certificate // the certificate that the car was last seen to hold
	compared map[string]comparison               // by provider/name
	// keys is what the car knows about each provider's keys. savedKeys is what it has
	// committed, and so must still know after a kill.
	keys, savedKeys map[string]keyFloor
	revision        uint64
}

// A comparison records that a file matched its certificate, so that it need not be read
// again until either changes.
type comparison struct {
	info fs.FileInfo
	cert *certs.Certificate
}

func (c comparison) covers(info fs.FileInfo, cert *certs.Certificate) bool {
	return c.cert == cert && os.SameFile(c.info, info) && c.info.Size() == info.Size() && c.info.ModTime().Equal(info.ModTime())
}

// A keyFloor says that a car has known, since a given time, that all of a provider's keys
// below leastSerial are replaced or revoked.
type keyFloor struct {
	leastSerial uint32
	since       time.Duration
}

func newCarHistory() carHistory {
	return carHistory{
		held: map[certs.FileID]*certs.Certificate{}, compared: map[string]comparison{},
		keys: map[string]keyFloor{}, savedKeys: map[string]keyFloor{},
	}
}

func leastValidSerial(p certs.Provider) uint32 {
	if p.Revoked {
		return p.KeySerial + 1
	}
	return p.KeySerial
}

func (c *car) markKeysSaved() { c.savedKeys = maps.Clone(c.keys) }

func (c *car) checkAfterRestart() {
	c.keys, c.revision = maps.Clone(c.savedKeys), 0
	clear(c.compared)
	c.checkKeys()
	c.checkFiles()
}

// checkKeys fails the test if the car has forgotten that a key was replaced or revoked.
func (c *car) checkKeys() {
	if c.revision != 0 && c.revision == c.Trust.Revision() {
		return
	}
	c.revision = c.Trust.Revision()
	now := map[string]uint32{}
	for _, p := range c.Trust.Providers() {
		now[p.Name] = leastValidSerial(p)
	}
	for _, name := range providerNames {
		switch before := c.keys[name].leastSerial; {
		case now[name] < before:
			c.f.fail("%s has gone back from key %d of %s to %d", c, before, name, now[name])
		case now[name] > before:
			c.keys[name] = keyFloor{now[name], c.f.Now()}
			c.f.note("%s takes no key of %s below %d", c, name, now[name])
		}
	}
}

// checkFiles checks that the store's certificates were really signed and have not gone back
// to older versions, and that the files folder matches those certificates.
func (c *car) checkFiles() {
	if !c.Store.Pending() {
		c.markKeysSaved()
	}
	onDisk := c.list()
	for _, id := range c.Store.IDs() {
		file := c.Store.File(id)
		if file.Held == nil {
			continue
		}
		c.checkCertificate(id, file.Held)
		if file.Damaged {
			c.f.fail("%s takes %s for damaged", c, describe(file.Held))
		}
		if file.Whole && !file.Held.Withdrawn && !file.Held.IsCatalogue() {
			name := file.Held.Provider + "/" + file.Held.Name
			c.checkContent(name, onDisk[name], file.Held)
			delete(onDisk, name)
		}
	}
	for name := range onDisk {
		c.f.fail("%s shows %s, which is withdrawn, removed or has no certificate", c, name)
	}
}

func (c *car) checkCertificate(id certs.FileID, cert *certs.Certificate) {
	before := c.held[id]
	c.held[id] = cert
	if before == cert || before != nil && before.InstanceID() == cert.InstanceID() {
		return
	}
	c.f.note("%s installs %s", c, describe(cert))
	c.f.installs++
	switch _, signed := c.f.signedLog.signed[cert.InstanceID()]; {
	case !signed:
		c.f.fail("%s holds %s, which nobody signed", c, describe(cert))
	case cert.KeySerial < c.keys[cert.Provider].leastSerial:
		c.f.fail("%s took %s, and knew that key to be replaced or revoked", c, describe(cert))
	case before != nil && cmp.Or(cmp.Compare(cert.KeySerial, before.KeySerial), cmp.Compare(cert.Version, before.Version)) < 0:
		c.f.fail("%s has gone back from %s to %s", c, describe(before), describe(cert))
	}
}

func (c *car) checkContent(name string, info fs.FileInfo, cert *certs.Certificate) {
	if info == nil {
		c.f.fail("%s claims %s, which is not on disk", c, describe(cert))
	}
	if c.compared[name].covers(info, cert) {
		return
	}
	if !bytes.Equal(c.read(name), c.f.signedLog.signed[cert.InstanceID()]) {
		c.f.fail("%s shows other content than was signed for %s", c, describe(cert))
	}
	c.compared[name] = comparison{info, cert}
}

func (c *car) read(name string) []byte {
	content, err := os.ReadFile(filepath.Join(c.dir, "files", name))
	c.f.check(err)
	return content
}

// list returns what is in the files folder, by provider/name.
func (c *car) list() map[string]fs.FileInfo {
	all := map[string]fs.FileInfo{}
	c.f.check(fs.WalkDir(os.DirFS(filepath.Join(c.dir, "files")), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			all[name], err = entry.Info()
		}
		return err
	}))
	return all
}
