package repo

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

func skips(r Report) map[string]string {
	reasons := map[string]string{}
	for _, s := range r.Skipped {
		reasons[s.Name] = s.Reason
	}
	return reasons
}

func TestWhatIsSkipped(t *testing.T) {
	cyrillic := strings.Repeat("я", 127)
	d := newDesk(t, ".hidden", "FR:radars:all.zip", "maps /a.", cyrillic, ".git/config", "uk/.DS_Store", "Thumbs.db", "line\nbreak", "\xff/a")
	must.Do(os.Symlink(d.key, filepath.Join(d.folder, "link")))
	must.Do(os.Symlink("maps ", filepath.Join(d.folder, "folder-link")))
	d.write("copy.txt", "a note\n"+string(d.signer.Marshal()))
	d.write("uk/ca.bak", string(must.Get(os.ReadFile(filepath.Join(d.ca, caKeyName)))))
	d.repo = filepath.Join(d.folder, "uk/out")
	d.publish(Options{})
	const litter = "desktop or version-control litter"
	equal(t, "skipped", skips(d.publish(Options{})), map[string]string{
		".git": litter, "uk/.DS_Store": litter, "Thumbs.db": litter,
		"line\nbreak": "the name holds a control character", "\xff": "the name is not valid UTF-8",
		"link": "symbolic link", "folder-link": "symbolic link",
		"copy.txt": "private key", "uk/ca.bak": "private key", "uk/out": "the repository itself",
	})
	d.expect(".hidden v1", "FR:radars:all.zip v1", "maps /a. v1", cyrillic+" v1")

	d.repo = d.folder
	refused(t, d.try(Options{}), "a folder of its own")
}

func TestExclude(t *testing.T) {
	names := []string{"a.tmp", "old", "uk/b.tmp", "uk/old/c"}
	for pattern, want := range map[string][]string{
		"*.tmp":    {"a.tmp", "uk/b.tmp"},
		"/*.tmp":   {"a.tmp"},
		"./old":    {"old"},
		"old":      {"old", "uk/old"},
		"old/":     {"uk/old"},
		"uk/*.tmp": {"uk/b.tmp"},
		"uk/**/c":  {"uk/old/c"},
		"OLD":      nil,
	} {
		var got []string
		for _, s := range newDesk(t, names...).publish(Options{Exclude: []string{pattern}}).Skipped {
			got = append(got, s.Name)
		}
		equal(t, pattern, got, want)
	}
	for _, pattern := range []string{"", "/", "./", "[a", "../a"} {
		refused(t, CheckExclude(pattern), "cannot exclude")
	}
}

func TestUnicodeSpellings(t *testing.T) {
	const nfd, nfc = "a\u030a.gpx", "\u00e5.gpx"
	d := newDesk(t, nfd)
	d.publish(Options{})
	d.remove(nfd)
	d.write(nfc, "from Linux")
	d.publish(Options{})
	d.expect(nfc + " v2")
	d.write(nfd, "from a Mac")
	refused(t, d.try(Options{}), `"a\u030a.gpx"`, `"\u00e5.gpx"`)
}

func TestAFileThatGoesAwayIsNotTakenForDeleted(t *testing.T) {
	d := newDesk(t, "a", "b", "c")
	d.publish(Options{})
	d.write("a", "changed")
	before := snapshot(d.repo)
	refused(t, d.try(Options{Prune: true, Progress: func(Progress) { d.remove("c") }}), `cannot publish "c"`)
	equal(t, "repository", snapshot(d.repo), before)
}
