package hook

import (
	"encoding/hex"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/status"
)

// A Change says that a file has new content or has been removed.
type Change struct {
	status.ChangedFile
	// digest identifies the new content, in the form that the run log stores: the start of its
	// SHA-256 in hexadecimal, or removedMark.
	digest string
}

// ChangeOf makes a Change from the arguments that filestore.Store.Watch passes to its
// callback. store is the store's folder.
func ChangeOf(store string, c *certs.Certificate, present bool) Change {
	path := filepath.Join(store, "files", c.Provider, filepath.FromSlash(c.Name))
	change := Change{status.ChangedFile{Provider: c.Provider, Name: c.Name, Path: path, Version: c.Version}, removedMark}
	if present {
		change.Size = c.Size
		change.digest = hex.EncodeToString(c.SHA256[:digestDigits/2])
	}
	return change
}

// Type returns status.FileUpdated or status.FileRemoved.
func (c Change) Type() string {
	if c.digest == removedMark {
		return status.FileRemoved
	}
	return status.FileUpdated
}

func (c Change) file() string { return c.Provider + "/" + c.Name }
