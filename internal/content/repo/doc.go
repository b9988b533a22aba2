// Package repo is the publisher's side of Broadside. It manages the CA's folder, the key files, and
// the repository that providers publish to. It also parses the repository's files for the importer.
// It never touches a device's store.
//
// docs/internals/repository.md describes the file formats.
package repo

import (
	"regexp"
	"strings"
	"time"

	"broadside/certs"
)

// ProviderListName is the file that marks a repository and lists its providers.
const ProviderListName = "broadside.txt"

// ModTimeResolution is the coarsest resolution that a file's modification time may have. FAT stores
// the time in steps of two seconds, and HTTP sends it in whole seconds.
const ModTimeResolution = 2 * time.Second

const (
	lockName = "broadside.lock"
	// providerPrefix starts the name of each provider's folder. Without it, a provider such as
	// "aux" would need a folder name that Windows reserves.
	providerPrefix = "p-"
)

// ManifestName returns the path, within a repository, of the file that has a provider's
// certificates. The name does not end in .gz, because some web servers would decompress it.
func ManifestName(provider string) string { return providerPrefix + provider + "/manifest.bin" }

// BlobName returns the path, within a repository, of a blob's packed form. Blobs are spread over
// 256 folders, because a folder on FAT can hold only a limited number of long names.
func BlobName(provider string, id certs.BlobID) string {
	name := id.String()
	return providerPrefix + provider + "/" + name[:2] + "/" + name + ".bin"
}

var providerFile = regexp.MustCompile(`^` + providerPrefix + `[a-z0-9._-]+/(manifest|[0-9a-f]{2}/[0-9a-f]{32})\.bin$`)

// IsName reports whether name is a valid path for the provider list, a manifest or a blob.
func IsName(name string) bool { return name == ProviderListName || providerFile.MatchString(name) }

// IsBlobName reports whether name is a valid path for a blob. The content at such a path never
// changes.
func IsBlobName(name string) bool {
	return providerFile.MatchString(name) && strings.Count(name, "/") == 2
}
