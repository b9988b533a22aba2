package bootconfig

import (
	"fmt"
	"path/filepath"
	"strings"
)

// These are the folders in which broadside.service lets the daemon write.
const (
	stateDir   = "/var/lib/broadside"
	runtimeDir = "/run/broadside"
)

// report returns the text of the report. It has no time and no version in it, so that it
// changes only when the configuration does.
func (c *Choice) report() []byte {
	parts := []string{c.summary()}
	if c.Mistakes != nil {
		// Remove the folder from the paths, because the user sees the partition as a separate
		// drive.
		mistakes := strings.ReplaceAll(c.Mistakes.Error(), c.dir+string(filepath.Separator), "")
		parts = append(parts, mistakes, "A number after a file's name is the line. Correct the file, and start the device again.")
	}
	if c.file != nil {
		parts = append(parts, noteIfOutside("dir under [store]", c.file.cfg.Store.Dir, stateDir)...)
		parts = append(parts, noteIfOutside("socket under [status]", c.file.cfg.Status.Socket, runtimeDir, stateDir)...)
	}
	parts = append(parts, "The device writes this report when it starts. Changing it has no effect.\n")
	return []byte(strings.ReplaceAll(strings.Join(parts, "\n\n"), "\n", "\r\n"))
}

func (c *Choice) summary() string {
	found := "Broadside cannot use the configuration on this SD card."
	switch {
	case c.name != "" && c.Mistakes != nil:
		return "Broadside is using " + c.name + ". It cannot use what is named below."
	case c.name != "":
		return "Broadside is using " + c.name + "."
	case c.file != nil:
		return found + "\nIt goes on with the last good one, which is in " + lastGoodName + "."
	case c.Mistakes == nil:
		found = "Broadside found no file named broadside.toml on this SD card."
	}
	if exists(c.locations.EtcPath) {
		return found + "\nIt goes by " + c.locations.EtcPath + " on the device."
	}
	return found + "\nIt has no other, and does not run."
}

// noteIfOutside returns a note for the report if path is in none of the allowed folders.
func noteIfOutside(key, path string, allowed ...string) []string {
	for _, dir := range allowed {
		if strings.HasPrefix(filepath.ToSlash(path)+"/", dir+"/") {
			return nil
		}
	}
	return []string{fmt.Sprintf("Note: %s is outside %s. Unless the device has been set up for that,\nBroadside cannot start: remove the line.", key, allowed[0])}
}
