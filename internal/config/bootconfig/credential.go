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

// credentialName is the file name of CAL's credential on the boot partition. It is the only
// relative path that a configuration there may use, because the credential is copied together
// with the configuration.
const credentialName = "cal.key"

// Differences is like config.Differences, for a file on the boot partition and its copy. It
// ignores that the credential's path points to the copied credential.
func (l Locations) Differences(original, copied *config.Config) []string {
	return slices.DeleteFunc(config.Differences(original, copied), func(key string) bool {
		return key == "cal.credential" && copied.CAL.Credential == l.credentialPath()
	})
}

func (l Locations) credentialPath() string {
	return filepath.Join(filepath.Dir(l.CopyPath), credentialName)
}

// copyCredential copies CAL's credential next to the configuration's copy, or removes an
// outdated copy. Only root and the service's group may read the copy.
func (c *Choice) copyCredential() error {
	to := c.locations.credentialPath()
	if c.file == nil {
		return removeIfExists(to)
	}
	secret, err := os.ReadFile(filepath.Join(c.dir, credentialName))
	if errors.Is(err, fs.ErrNotExist) {
		return removeIfExists(to)
	} else if old, _ := os.ReadFile(to); err != nil || bytes.Equal(old, secret) {
		return err
	}
	if err := durable.Replace(to, durable.Private, durable.Bytes(secret)); err != nil {
		return err
	}
	group, err := user.LookupGroup(c.locations.Group)
	if err != nil {
		return nil //nolint:nilerr // without that group, the daemon runs as root
	}
	id, _ := strconv.Atoi(group.Gid) // This cannot fail: on Unix a group id is a number.
	return errors.Join(os.Chown(to, -1, id), os.Chmod(to, 0o640))
}
