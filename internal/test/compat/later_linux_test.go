package compat

import (
	"bytes"
	"encoding/pem"
	"maps"
	"os"
	"regexp"
	"slices"
	"testing"

	"broadside/internal/test/must"
)

// laterLine raises the number in a file's first line, such as "broadside store 1".
func laterLine(content []byte) []byte {
	return regexp.MustCompile(`\A(broadside \w+) \d+`).ReplaceAll(content, []byte("$1 99"))
}

func laterManifest(content []byte) []byte { return zip(laterLine(unzip(content))) }

// laterKey raises the format of the provider record that follows the seed.
func laterKey(content []byte) []byte {
	block, _ := pem.Decode(content)
	block.Bytes[32] = 99
	return pem.EncodeToMemory(block)
}

func laterBlock(content []byte) []byte {
	return bytes.ReplaceAll(content, []byte("KEY-"), []byte("KEY 99-"))
}

func laterAuthority(content []byte) []byte {
	return bytes.Replace(content, []byte("broadside-ca1:"), []byte("broadside-ca99:"), 1)
}

func TestLaterFormatsAreRefusedUntouched(t *testing.T) {
	const (
		device  = " --config store.toml"
		take    = "import --config behind.toml repo"
		publish = "publish --key " + mapsKey + " --repo repo source/maps"
		trim    = "trim --repo repo --grace 0 maps"
		issue   = "ca issue --dir " + caDir + " --out " + mapsKey + " maps"
		revoke  = "ca revoke --dir " + caDir + " --repo repo maps"
	)
	saysWhy := regexp.MustCompile(`(?i)\bupgrade\b|\b(later|newer) (release|format|version)`)
	for _, c := range []struct {
		file     string
		later    func([]byte) []byte
		commands []string
	}{
		{"store/format", laterLine, []string{"run" + device, "files" + device, "verify" + device, "import repo" + device, "subscribe fuel" + device, "unsubscribe fuel/prices.txt" + device}},
		{"repo/broadside.txt", laterLine, []string{take, publish, trim, revoke}},
		{"repo/p-maps/manifest.bin", laterManifest, []string{take, publish, trim, revoke}},
		{"repo/p-maps/history.txt", laterLine, []string{publish, trim}},
		{mapsKey, laterKey, []string{publish, issue}},
		{mapsKey + ".ledger", laterManifest, []string{publish}},
		{caDir + "/ca.key", laterBlock, []string{issue, revoke}},
		{caDir + "/serials.txt", laterLine, []string{issue, revoke}},
		{"store.toml", laterAuthority, []string{"run" + device, "config check" + device}},
	} {
		t.Run(c.file, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, w workspace) {
				w.configure("behind", "maps")
				w.write("source/"+patched, []byte("something to publish"))
				w.write(c.file, c.later(w.read(c.file)))
				for _, command := range c.commands {
					before := w.tree(".")
					_, stderr, status := w.try("broadside " + command)
					if status != 1 || !saysWhy.MatchString(stderr) {
						t.Errorf("%s: exit status %d, and no word of a later release: %s", command, status, stderr)
					}
					if command == take {
						must.NoError(t, os.RemoveAll(w.path("behind"))) // the import made this store, in this build's format
					}
					if changed := changedFiles(before, w.tree(".")); len(changed) > 0 {
						t.Errorf("%s has changed %q", command, changed)
					}
				}
			})
		})
	}
}

func changedFiles(before, after map[string][]byte) (names []string) {
	for name, content := range after {
		if was, ok := before[name]; !ok || !bytes.Equal(was, content) {
			names = append(names, name)
		}
	}
	return append(names, without(slices.Collect(maps.Keys(before)), slices.Collect(maps.Keys(after)))...)
}
