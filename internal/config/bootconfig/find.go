package bootconfig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"broadside/internal/base/durable"
	"broadside/internal/config"
)

// fileName matches the names that a saved configuration may have. Editors add an extension of
// their own, which Windows and macOS then hide from the user.
var fileName = regexp.MustCompile(`(?i)^broadside\.toml(\.toml|\.txt|\.rtf){0,2}$`)

// find returns the first folder that has a configuration, and the names of the configuration
// files in it. If there is none, it returns a folder that has an old report, so that the
// report can be updated.
func (l Locations) find() (dir string, names []string) {
	for _, folder := range l.BootDirs {
		entries, _ := os.ReadDir(folder) // Ignore the error: most machines lack one of the folders.
		for _, entry := range entries {
			if fileName.MatchString(entry.Name()) {
				names = append(names, entry.Name())
			}
		}
		if len(names) > 0 {
			return folder, names
		}
		if dir == "" && exists(filepath.Join(folder, reportName)) {
			dir = folder
		}
	}
	return dir, nil
}

// pick returns the valid file among names. Two valid files that differ are a mistake. It
// cannot choose the newer one, because times on FAT come from different clocks and time zones.
func (l Locations) pick(dir string, names []string) (name string, file *validFile, mistakes error) {
	for _, next := range names {
		other, err := l.loadValid(filepath.Join(dir, next))
		switch {
		case err != nil:
			mistakes = errors.Join(mistakes, err)
		case file == nil:
			name, file = next, other
		case len(config.Differences(file.cfg, other.cfg)) > 0:
			return "", nil, errors.Join(mistakes, fmt.Errorf("%s and %s say different things; delete one of them", filepath.Join(dir, name), next))
		}
	}
	return name, file, mistakes
}

// A validFile is a configuration file that has no mistakes.
type validFile struct {
	data []byte
	cfg  *config.Config
}

// loadValid loads a file, and checks that it will mean the same after it has been copied to
// CopyPath. A relative path in the file would not.
func (l Locations) loadValid(path string) (*validFile, error) {
	if strings.EqualFold(filepath.Ext(path), ".rtf") {
		return nil, fmt.Errorf("%s is rich text; save it as plain text, named broadside.toml", path)
	}
	cfg, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	moved, err := l.loadBesideCopy(data)
	if err != nil {
		return nil, fmt.Errorf("%s: try a copy of it: %w", path, err)
	}
	if keys := l.Differences(cfg, moved); len(keys) > 0 {
		return nil, fmt.Errorf("%s: %s: on the boot partition a path must be written in full, starting with /", path, strings.Join(keys, ", "))
	}
	return &validFile{data, cfg}, nil
}

func (l Locations) loadBesideCopy(data []byte) (*config.Config, error) {
	if _, err := durable.Mkdir(filepath.Dir(l.CopyPath), durable.Public); err != nil {
		return nil, err
	}
	trial := l.CopyPath + ".trial"
	if err := os.WriteFile(trial, data, 0o600); err != nil {
		return nil, err
	}
	cfg, err := config.Load(trial)
	return cfg, errors.Join(err, os.Remove(trial))
}
