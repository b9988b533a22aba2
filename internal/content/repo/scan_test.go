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
	pub := newTestPublisher(t, ".hidden", "FR:radars:all.zip", "maps /a.", cyrillic, ".git/config", "uk/.DS_Store", "Thumbs.db", "line\nbreak", "\xff/a")
	must.Do(os.Symlink(pub.key, filepath.Join(pub.folder, "link")))
	must.Do(os.Symlink("maps ", filepath.Join(pub.folder, "folder-link")))
	pub.write("copy.txt", "a note\n"+string(pub.signer.Marshal()))
	pub.write("uk/ca.bak", string(must.Get(os.ReadFile(filepath.Join(pub.ca, caKeyName)))))
	pub.repo = filepath.Join(pub.folder, "uk/out")
	pub.publish(Options{})
	const junk = "desktop or version-control metadata"
	must.Equal(t, "skipped", skips(pub.publish(Options{})), map[string]string{
		".git": junk, "uk/.DS_Store": junk, "Thumbs.db": junk,
		"line\nbreak": "the name holds a control character", "\xff": "the name is not valid UTF-8",
		"link": "symbolic link", "folder-link": "symbolic link",
		"copy.txt": "private key", "uk/ca.bak": "private key", "uk/out": "the repository itself",
	})
	pub.expect(".hidden v1", "FR:radars:all.zip v1", "maps /a. v1", cyrillic+" v1")

	pub.repo = pub.folder
	must.ErrorContains(t, pub.tryPublish(Options{}), "a folder of its own")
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
		for _, s := range newTestPublisher(t, names...).publish(Options{Exclude: []string{pattern}}).Skipped {
			got = append(got, s.Name)
		}
		must.Equal(t, pattern, got, want)
	}
	for _, pattern := range []string{"", "/", "./", "[a", "../a"} {
		must.ErrorContains(t, CheckExclude(pattern), "cannot exclude")
	}
}

func TestUnicodeSpellings(t *testing.T) {
	const nfd, nfc = "a\u030a.gpx", "\u00e5.gpx"
	pub := newTestPublisher(t, nfd)
	pub.publish(Options{})
	pub.remove(nfd)
	pub.write(nfc, "from Linux")
	pub.publish(Options{})
	pub.expect(nfc + " v2")
	pub.write(nfd, "from a Mac")
	must.ErrorContains(t, pub.tryPublish(Options{}), `"a\u030a.gpx"`, `"\u00e5.gpx"`)
}

func TestAFileThatGoesAwayIsNotTakenForDeleted(t *testing.T) {
	pub := newTestPublisher(t, "a", "b", "c")
	pub.publish(Options{})
	pub.write("a", "changed")
	before := snapshot(pub.repo)
	must.ErrorContains(t, pub.tryPublish(Options{Prune: true, Progress: func(Progress) { pub.remove("c") }}), `cannot publish "c"`)
	must.Equal(t, "repository", snapshot(pub.repo), before)
}
