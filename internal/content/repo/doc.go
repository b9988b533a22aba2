// Package repo is the publisher's side: the CA's folder, key files, and the
// repository that providers publish to. It also reads the repository's formats
// for whoever imports from one. It knows nothing of a device's store.
//
// docs/guide/publishing.md gives the formats.
package repo

import (
	"regexp"
	"strings"
	"time"

	"broadside/certs"
)

// IndexName is the file that marks a repository and lists its providers.
const IndexName = "broadside.txt"

// TimeGrain is the coarsest unit of a file's time: FAT's. HTTP's is a second.
const TimeGrain = 2 * time.Second

const (
	lockName = "broadside.lock"
	// The prefix keeps providers such as "aux" clear of the names that Windows
	// reserves.
	providerPrefix = "p-"
)

// ManifestName returns where in a repository a provider's certificates are.
// The name does not end in .gz, which some web servers would unpack.
func ManifestName(provider string) string { return providerPrefix + provider + "/manifest.bin" }

// BlobName returns where in a repository a blob's packed form is. Blobs are
// spread over 256 folders, as a FAT folder holds few long names.
func BlobName(provider string, id certs.BlobID) string {
	name := id.String()
	return providerPrefix + provider + "/" + name[:2] + "/" + name + ".bin"
}

var providerFile = regexp.MustCompile(`^` + providerPrefix + `[a-z0-9._-]+/(manifest|[0-9a-f]{2}/[0-9a-f]{32})\.bin$`)

// IsName reports whether name could be that of the index, a manifest or a blob.
func IsName(name string) bool { return name == IndexName || providerFile.MatchString(name) }

// IsBlobName reports whether name could be a blob's, whose content never changes.
func IsBlobName(name string) bool {
	return providerFile.MatchString(name) && strings.Count(name, "/") == 2
}
