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

// Editors add an extension of their own, and Windows and macOS then hide it.
var fileName = regexp.MustCompile(`(?i)^broadside\.toml(\.toml|\.txt|\.rtf){0,2}$`)

// find returns the folder that has a configuration, and its files. Failing that it
// returns one whose report would be left out of date.
func (p Places) find() (dir string, names []string) {
	for _, folder := range p.Boot {
		entries, _ := os.ReadDir(folder) // most machines lack one of them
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

// pick takes the usable file. Times on FAT come from several clocks and zones, so
// of two that differ, neither can be called the later.
func (p Places) pick(dir string, names []string) (name string, file *checked, mistakes error) {
	for _, next := range names {
		other, err := p.check(filepath.Join(dir, next))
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

// A checked is a file with no mistakes.
type checked struct {
	data []byte
	cfg  *config.Config
}

// check requires that the file means the same in the copy's folder as in its own.
func (p Places) check(path string) (*checked, error) {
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
	moved, err := p.loadBesideCopy(data)
	if err != nil {
		return nil, fmt.Errorf("%s: try a copy of it: %w", path, err)
	}
	if keys := p.Differences(cfg, moved); len(keys) > 0 {
		return nil, fmt.Errorf("%s: %s: on the boot partition a path must be written in full, starting with /", path, strings.Join(keys, ", "))
	}
	return &checked{data, cfg}, nil
}

func (p Places) loadBesideCopy(data []byte) (*config.Config, error) {
	if _, err := durable.Mkdir(filepath.Dir(p.Copy), durable.Public); err != nil {
		return nil, err
	}
	trial := p.Copy + ".trial"
	if err := os.WriteFile(trial, data, 0o600); err != nil {
		return nil, err
	}
	cfg, err := config.Load(trial)
	return cfg, errors.Join(err, os.Remove(trial))
}
