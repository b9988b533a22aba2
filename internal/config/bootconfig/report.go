package bootconfig

import (
	"fmt"
	"path/filepath"
	"strings"
)

// The folders in which broadside.service lets the daemon write.
const (
	stateDir   = "/var/lib/broadside"
	runtimeDir = "/run/broadside"
)

// report holds no time and no version, so that it changes only with the file.
func (c *Choice) report() []byte {
	parts := []string{c.verdict()}
	if c.Mistakes != nil {
		// The reader sees the partition as a drive of its own.
		mistakes := strings.ReplaceAll(c.Mistakes.Error(), c.dir+string(filepath.Separator), "")
		parts = append(parts, mistakes, "A number after a file's name is the line. Mend the file, and start the device again.")
	}
	if c.file != nil {
		parts = append(parts, outside("dir under [store]", c.file.cfg.Store.Dir, stateDir)...)
		parts = append(parts, outside("socket under [status]", c.file.cfg.Status.Socket, runtimeDir, stateDir)...)
	}
	parts = append(parts, "The device writes this report when it starts. Changing it has no effect.\n")
	return []byte(strings.ReplaceAll(strings.Join(parts, "\n\n"), "\n", "\r\n"))
}

func (c *Choice) verdict() string {
	found := "Broadside cannot use the configuration on this card."
	switch {
	case c.name != "" && c.Mistakes != nil:
		return "Broadside is using " + c.name + ". It cannot use what is named below."
	case c.name != "":
		return "Broadside is using " + c.name + "."
	case c.file != nil:
		return found + "\nIt goes on with the last good one, which is in " + lastGoodName + "."
	case c.Mistakes == nil:
		found = "Broadside found no file named broadside.toml on this card."
	}
	if exists(c.places.Etc) {
		return found + "\nIt goes by " + c.places.Etc + " on the device."
	}
	return found + "\nIt has no other, and does not run."
}

// outside returns a note if path is in none of the allowed folders.
func outside(key, path string, allowed ...string) []string {
	for _, dir := range allowed {
		if strings.HasPrefix(filepath.ToSlash(path)+"/", dir+"/") {
			return nil
		}
	}
	return []string{fmt.Sprintf("Note: %s is outside %s. Unless the device has been set up for that,\nBroadside cannot start: remove the line.", key, allowed[0])}
}
