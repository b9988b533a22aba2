package repo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/base/durable"
)

// These are the names of the files in a CA's folder.
const (
	caKeyName     = "ca.key"
	caPublicName  = "ca.pub"
	caSerialsName = "serials.txt"
	caLockName    = "ca.lock"
)

// InitCA creates a CA in dir and returns its public key. It never replaces an existing CA.
func InitCA(dir string) (certs.Authority, error) {
	if err := makeDir(dir, durable.Private); err != nil {
		return certs.Authority{}, fmt.Errorf("make the CA's folder: %w", err)
	}
	lock, err := durable.Lock(context.Background(), filepath.Join(dir, caLockName), durable.Private, func() {})
	if err != nil {
		return certs.Authority{}, err
	}
	defer lock.Close()
	ca, err := keyForInit(dir)
	if err != nil {
		return certs.Authority{}, err
	}
	line := []byte(ca.Authority().String() + "\n")
	return ca.Authority(), durable.Replace(filepath.Join(dir, caPublicName), durable.Public, durable.Bytes(line))
}

// keyForInit creates the CA's private key. If an interrupted InitCA wrote the private key but not
// the public key, keyForInit loads that private key instead.
func keyForInit(dir string) (*certs.CA, error) {
	if exists(filepath.Join(dir, caPublicName)) {
		return nil, fmt.Errorf("%s already holds a CA, which is never overwritten: use it with 'ca issue', or choose another folder", dir)
	}
	path := filepath.Join(dir, caKeyName)
	if exists(path) {
		return loadKey(path, certs.ParseCA)
	}
	ca, err := certs.NewCA(rand.Reader)
	if err != nil {
		return nil, err
	}
	return ca, durable.Replace(path, durable.Private, durable.Bytes(ca.Marshal()))
}

// An openedCA is a CA whose folder this process has locked.
type openedCA struct {
	*certs.CA
	dir    string
	lock   io.Closer
	issued serials
}

// LoadCA reads the key in a CA's folder.
func LoadCA(dir string) (*certs.CA, error) {
	ca, err := loadKey(filepath.Join(dir, caKeyName), certs.ParseCA)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no %s: give the CA's folder, or make one with 'broadside ca init'", dir, caKeyName)
	}
	return ca, err
}

func openCA(dir string) (_ *openedCA, err error) {
	ca := &openedCA{dir: dir}
	if ca.CA, err = LoadCA(dir); err != nil {
		return nil, err
	}
	if ca.lock, err = durable.Lock(context.Background(), filepath.Join(dir, caLockName), durable.Private, func() {}); err != nil {
		return nil, err
	}
	ca.issued, err = loadSerials(ca.serialsPath(), kindSerials)
	if errors.Is(err, fs.ErrNotExist) {
		ca.issued = serials{}
	} else if err != nil {
		_ = ca.lock.Close()
		return nil, withAdvice(err, "Correct the file, or restore it from a backup")
	}
	return ca, nil
}

func (ca *openedCA) serialsPath() string { return filepath.Join(ca.dir, caSerialsName) }

func (ca *openedCA) saveSerials() error { return ca.issued.save(ca.serialsPath(), kindSerials) }

// Issue makes the CA in dir create the next key of a provider, and writes the key to the file out.
// If out exists, Issue replaces it only if it is an earlier key of the same provider.
func Issue(dir, provider, out string) (*certs.Signer, error) {
	ca, err := openCA(dir)
	if err != nil {
		return nil, err
	}
	defer ca.lock.Close()
	if err := ca.raiseSerial(provider, out); err != nil {
		return nil, err
	}
	signer, err := ca.Issue(rand.Reader, provider, ca.issued[provider])
	if err != nil {
		return nil, err
	}
	draft, err := durable.Prepare(out, durable.Private, durable.Bytes(signer.Marshal()))
	if err != nil {
		return nil, err
	}
	// The serial is saved as used before the key file appears, so two keys never get the same
	// serial.
	if err := ca.saveSerials(); err != nil {
		draft.Discard()
		return nil, err
	}
	return signer, draft.Commit()
}

// raiseSerial chooses the provider's next key serial. The serial is also higher than that of the
// key in the file out, which an earlier CA may have issued.
func (ca *openedCA) raiseSerial(provider, out string) error {
	last := ca.issued[provider]
	if exists(out) {
		old, err := LoadSigner(out)
		if errors.Is(err, certs.ErrFormat) {
			return err
		} else if err != nil || old.Provider().Name != provider {
			return fmt.Errorf("%s exists and is not a readable key of provider %s: choose another --out, or move it away", out, provider)
		}
		last = max(last, old.Provider().KeySerial)
	}
	if last == math.MaxUint32 {
		return fmt.Errorf("provider %s has used every key serial: choose another name", provider)
	}
	return ca.issued.set(provider, last+1)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func makeDir(path string, access durable.Access) error {
	changed, err := durable.Mkdir(path, access)
	if err != nil {
		return err
	}
	return durable.Sync(changed...)
}
