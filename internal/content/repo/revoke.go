package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// A Revocation says what Revoke did.
type Revocation struct {
	KeySerial uint32 // this key and all earlier keys are revoked
	Already   bool   // the repository already had this revocation
	Unlisted  bool   // the repository had no manifest of this provider
	SetAside  string // where a damaged manifest was moved, if there was one
}

// Revoke makes the CA in dir revoke every key that it has issued to a provider. It writes the
// revocation record to the repository in repoDir, and creates that repository if necessary. It
// calls waiting if a publisher has locked the repository.
func Revoke(ctx context.Context, dir, repoDir, provider string, waiting func()) (Revocation, error) {
	if err := refuseLaterFormat(repoDir); err != nil {
		return Revocation{}, err
	}
	ca, err := openCA(dir)
	if err != nil {
		return Revocation{}, err
	}
	defer ca.lock.Close()
	if ca.issued[provider] == 0 && !exists(filepath.Join(repoDir, filepath.FromSlash(ManifestName(provider)))) {
		return Revocation{}, fmt.Errorf("this CA has issued no key to provider %s\nCheck the name against %s", provider, ca.serialsPath())
	}
	if err := makeDir(filepath.Join(repoDir, providerPrefix+provider), durable.Public); err != nil {
		return Revocation{}, fmt.Errorf("make the repository's folder: %w", err)
	}
	lock, err := durable.Lock(ctx, filepath.Join(repoDir, lockName), durable.Public, waiting)
	if err != nil {
		return Revocation{}, err
	}
	defer lock.Close()
	return revokeLocked(ca, &repository{dir: repoDir, ledger: &ledger{}}, provider)
}

// revokeLocked writes the revocation record. It keeps the certificates in the manifest, so that a
// new key continues from their versions.
func revokeLocked(ca *openedCA, r *repository, provider string) (done Revocation, err error) {
	err = r.withManifest(provider, r.readFiles)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		done.Unlisted = true
	case errors.Is(err, certs.ErrMalformed): // a revocation is too urgent to wait for a restore
		done.SetAside = r.path(ManifestName(provider)) + ".damaged"
	case err != nil:
		return done, err
	}
	if done.KeySerial, err = ca.lastSerial(provider, r.previous); err != nil {
		return done, err
	}
	r.record = ca.Revoke(certs.Provider{Name: provider, KeySerial: done.KeySerial})
	done.Already = r.record == r.previous
	r.manifestStale = !done.Already
	if err := r.loadProviderList(); err != nil {
		return done, err
	}
	if done.SetAside != "" {
		if err := os.Rename(r.path(ManifestName(provider)), done.SetAside); err != nil {
			return done, err
		}
	}
	return done, r.save(nil)
}

// lastSerial returns the highest key serial issued to a provider. It accepts a higher serial from
// the repository only if this CA signed that record. In that case the CA's folder must be an old
// copy, so lastSerial also saves the serial there.
func (ca *openedCA) lastSerial(provider string, published certs.Provider) (uint32, error) {
	if last := ca.issued[provider]; last >= max(published.KeySerial, 1) {
		return last, nil
	}
	if published.KeySerial == 0 {
		return 0, fmt.Errorf("this CA has issued no key to provider %s\nCheck the name against %s", provider, ca.serialsPath())
	}
	if _, err := certs.NewTrust(ca.Authority()).Add(published); err != nil {
		return 0, fmt.Errorf("the repository has key %d of provider %s, which this CA did not issue\n"+
			"Use the CA that did. If this one replaces it, put the line %q in %s and try again",
			published.KeySerial, provider, serialLine(published), ca.serialsPath())
	}
	if err := ca.issued.set(provider, published.KeySerial); err != nil {
		return 0, err
	}
	return published.KeySerial, ca.saveSerials()
}

func serialLine(p certs.Provider) string { return fmt.Sprintf("%s %d", p.Name, p.KeySerial) }
