package hook

import (
	"encoding/hex"
	"path/filepath"

	"broadside/certs"
	"broadside/internal/status"
)

// A Change is a file's getting new content, or going.
type Change struct {
	status.ChangedFile
	content string // as the record has it
}

// ChangeOf takes what filestore.Store.Watch gives, for the store in a folder.
func ChangeOf(store string, c *certs.Certificate, present bool) Change {
	path := filepath.Join(store, "files", c.Provider, filepath.FromSlash(c.Name))
	change := Change{status.ChangedFile{Provider: c.Provider, Name: c.Name, Path: path, Version: c.Version}, removed}
	if present {
		change.Size, change.content = c.Size, hex.EncodeToString(c.SHA256[:contentDigits/2])
	}
	return change
}

// Type returns status.FileUpdated or status.FileRemoved.
func (c Change) Type() string {
	if c.content == removed {
		return status.FileRemoved
	}
	return status.FileUpdated
}

func (c Change) file() string { return c.Provider + "/" + c.Name }
