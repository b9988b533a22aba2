// Package version reports the version of this build. It imports no other package of the
// project.
package version

import "runtime/debug"

// release is set by the linker: -X broadside/internal/version.release=1.2.3.
var release string

// String returns the release number. If the linker set none, it returns the module version
// that the Go tool recorded, or "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
