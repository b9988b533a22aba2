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
	KeySerial uint32 // that key and all before it are revoked
	Already   bool   // the repository said so before
	Unlisted  bool   // the repository had nothing of the provider
	SetAside  string // where a damaged manifest was moved, if there was one
}

// Revoke has the CA in dir revoke every key that it has issued to a provider,
// and puts the record in the repository in repoDir, which is made if need be. It
// calls waiting if a publisher has the repository.
func Revoke(ctx context.Context, dir, repoDir, provider string, waiting func()) (Revocation, error) {
	if err := refuseLater(repoDir); err != nil {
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

// revokeLocked keeps the certificates, so that a new key goes on from their versions.
func revokeLocked(ca *openedCA, r *repository, provider string) (done Revocation, err error) {
	switch err := r.withManifest(provider, r.readFiles); {
	case errors.Is(err, fs.ErrNotExist):
		done.Unlisted = true
	case errors.Is(err, certs.ErrMalformed): // a revocation cannot wait for a backup
		done.SetAside = r.path(ManifestName(provider)) + ".damaged"
	case err != nil:
		return done, err
	}
	if done.KeySerial, err = ca.lastSerial(provider, r.previous); err != nil {
		return done, err
	}
	r.record = ca.Revoke(certs.Provider{Name: provider, KeySerial: done.KeySerial})
	done.Already = r.record == r.previous
	r.behind = !done.Already
	if err := r.loadIndex(); err != nil {
		return done, err
	}
	if done.SetAside != "" {
		if err := os.Rename(r.path(ManifestName(provider)), done.SetAside); err != nil {
			return done, err
		}
	}
	return done, r.save(nil)
}

// lastSerial takes the repository's word only for a record that this CA signed.
// The CA then learns of it, as its folder must be an old copy.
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
