package repo

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"broadside/internal/content/pattern"
)

// litter is what desktops and version control leave in folders, in lower case.
var litter = []string{
	".ds_store", "._*", ".spotlight-v100", ".trashes", ".fseventsd", ".temporaryitems", "__macosx",
	"thumbs.db", "ehthumbs.db", "desktop.ini", "$recycle.bin", "system volume information",
	".directory", ".trash-*", "lost+found", ".git", ".hg", ".svn",
}

func isLitter(base string) bool {
	base = strings.ToLower(base)
	return slices.ContainsFunc(litter, func(pattern string) bool {
		ok, _ := path.Match(pattern, base)
		return ok
	})
}

// anyProvider stands in for the provider that a subscription starts with, so
// that exclusions can use the same globs.
const anyProvider = "p"

// An exclusion with a '/' before its end is matched from the top of the
// folder, and any other at every depth.
type exclusion struct {
	text        string
	pattern     pattern.Pattern
	foldersOnly bool
}

// CheckExclude says what, if anything, is wrong with a pattern for
// Options.Exclude.
func CheckExclude(pattern string) error {
	_, err := parseExclusion(pattern)
	return err
}

func parseExclusion(text string) (exclusion, error) {
	glob, foldersOnly := strings.CutSuffix(text, "/")
	start := "/**/"
	if strings.Contains(glob, "/") {
		start, glob = "/", strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
	}
	pattern, err := pattern.Parse(anyProvider + start + glob)
	if err != nil || strings.Trim(glob, "/") == "" {
		return exclusion{}, fmt.Errorf("cannot exclude %q: give a name or a glob within the folder, such as '*.tmp' or 'drafts/old', with every '[' closed", text)
	}
	return exclusion{text: text, pattern: pattern, foldersOnly: foldersOnly}, nil
}

func (e exclusion) match(name string, folder bool) bool {
	return (folder || !e.foldersOnly) && e.pattern.Match(anyProvider, name)
}
