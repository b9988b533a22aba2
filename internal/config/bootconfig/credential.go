package bootconfig

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"

	"broadside/internal/base/durable"
	"broadside/internal/config"
)

// credentialName is the one relative path that a file on the boot partition may have,
// as CAL's credential is copied along with it.
const credentialName = "cal.key"

// Differences is config.Differences for a file on the boot partition and its copy.
func (p Places) Differences(original, copied *config.Config) []string {
	return slices.DeleteFunc(config.Differences(original, copied), func(key string) bool {
		return key == "cal.credential" && copied.CAL.Credential == p.credential()
	})
}

func (p Places) credential() string { return filepath.Join(filepath.Dir(p.Copy), credentialName) }

// copyCredential lets the service's group read it, and nobody else.
func (c *Choice) copyCredential() error {
	to := c.places.credential()
	if c.file == nil {
		return remove(to)
	}
	secret, err := os.ReadFile(filepath.Join(c.dir, credentialName))
	if errors.Is(err, fs.ErrNotExist) {
		return remove(to)
	} else if old, _ := os.ReadFile(to); err != nil || bytes.Equal(old, secret) {
		return err
	}
	if err := durable.Replace(to, durable.Private, durable.Bytes(secret)); err != nil {
		return err
	}
	group, err := user.LookupGroup(c.places.Group)
	if err != nil {
		return nil //nolint:nilerr // then the daemon runs as root
	}
	id, _ := strconv.Atoi(group.Gid) // on Unix it is a number
	return errors.Join(os.Chown(to, -1, id), os.Chmod(to, 0o640))
}
