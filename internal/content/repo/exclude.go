package repo

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"broadside/internal/content/pattern"
)

// junkPatterns match the files and folders that desktops and version control systems leave behind.
// They are in lower case.
var junkPatterns = []string{
	".ds_store", "._*", ".spotlight-v100", ".trashes", ".fseventsd", ".temporaryitems", "__macosx",
	"thumbs.db", "ehthumbs.db", "desktop.ini", "$recycle.bin", "system volume information",
	".directory", ".trash-*", "lost+found", ".git", ".hg", ".svn",
}

func isJunk(base string) bool {
	base = strings.ToLower(base)
	return slices.ContainsFunc(junkPatterns, func(pattern string) bool {
		ok, _ := path.Match(pattern, base)
		return ok
	})
}

// anyProvider is a placeholder for the provider name that a subscription pattern starts with. It
// lets exclusions use the same glob syntax as subscriptions.
const anyProvider = "p"

// An exclusion is a parsed pattern from Options.Exclude. If the pattern has a '/' before its last
// character, it is matched from the top of the folder. Any other pattern is matched at every depth.
type exclusion struct {
	text        string
	pattern     pattern.Pattern
	foldersOnly bool
}

// CheckExclude returns an error if pattern is not valid for Options.Exclude.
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
