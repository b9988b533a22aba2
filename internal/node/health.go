package node

import (
	"errors"
	"maps"
	"slices"
	"syscall"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/text"
	"broadside/internal/status"
)

// The codes of health warnings.
const (
	warnStore     = "store_write_failed"
	warnCatalogue = "catalogue_unreadable"
	warnRebuilt   = "index_rebuilt"
	warnUnshared  = "files_not_shared"
	warnVersion   = "peer_incompatible"
	warnNewer     = "peer_newer"
)

// A concern is what one warning is about.
type concern struct{ code, provider string }

// warn raises a health warning, and logs it if it is new.
func (n *Node) warn(code, provider, message, hint string) {
	if _, raised := n.health[concern{code, provider}]; !raised {
		n.cfg.Log.Warn(message, "code", code)
	}
	n.health[concern{code, provider}] = status.Warning{Code: code, Message: message, Hint: hint}
}

// Health returns the warnings, in no order.
func (n *Node) Health() []status.Warning {
	warnings := slices.Collect(maps.Values(n.health))
	if cause := n.cfg.Store.Rebuilt(); cause != nil {
		warnings = append(warnings, status.Warning{
			Code: warnRebuilt, Message: "the index was rebuilt from the journal: " + cause.Error(),
			Hint: "Complete files and keys were kept. If it happens again, replace the card.",
		})
	}
	if count := len(n.library.unshared); count > 0 {
		warnings = append(warnings, status.Warning{
			Code: warnUnshared, Message: "not passing on " + text.Count(count, "file") + " whose key is revoked, replaced or no longer trusted",
			Hint: "They stay on disk. Check `trust` in the configuration, or publish them again under the provider's present key.",
		})
	}
	return warnings
}

// storeFailed raises a warning, unless the version was merely overtaken.
func (n *Node) storeFailed(err error) {
	for _, overtaken := range []error{filestore.ErrOlder, filestore.ErrHeld, filestore.ErrRemoved, certs.ErrRetired, certs.ErrUntrusted} {
		if errors.Is(err, overtaken) {
			return
		}
	}
	hint := "Check that the disk has free space and is writable. Transfers resume by themselves."
	if errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO) {
		hint = "Files that are held are still passed on, and transfers resume once the disk can be written. " +
			"If errors have made it read-only, restart the device; if that recurs, replace the card."
	}
	n.warn(warnStore, "", "cannot write to the store: "+err.Error(), hint)
}
