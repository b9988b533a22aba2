package docs

import (
	"crypto/rand"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/config"
	"broadside/internal/test/must"
)

// readElsewhere lists the blocks that a test in another package reads from the page.
var readElsewhere = []struct{ page, phrase, test string }{
	{"docs/guide/install.md", "apt install", "TestInstallAsTheManualSays"},
	{"docs/guide/install.md", "SupplementaryGroups=", "TestDropInsOfTheManual"},
	{"docs/guide/install.md", "RequiresMountsFor=", "TestDropInsOfTheManual"},
	{"docs/internals/patches.md", "literals  ", "TestVectorInTheManual"},
	{"docs/internals/protocol.md", "catalogue certificate ", "TestProtocolVectors"},
}

// notRun lists the blocks that no test runs. TestCommandsExist still checks the names in them.
var notRun = []struct{ page, phrase, reason string }{
	{"deploy/wireshark/README.md", "tcpdump", "captures until it is stopped, with a program that the tests do not install"},
	{"docs/reference/compatibility.md", "-freeze", "adds the fixtures of a new release to the checkout"},
	{"docs/guide/image.md", "network={", "needs a WiFi card and an access point"},
	{"docs/guide/image.md", "make image ARCH=", "downloads three Debian systems, and emulates two of them"},
	{"docs/guide/image.md", "make pi-image", "needs Raspberry Pi OS and a card"},
	{"docs/reference/limits.md", "-bench Scale", "measures for minutes"},
	{"docs/internals/patches.md", "-bench PatchAGigabyte", "measures for minutes"},
	{"docs/reference/performance.md", "make bench", "measures for minutes, and rewrites the page"},
	{"docs/reference/planner.md", "make-city-trace", "needs SUMO, and takes minutes"},
}

// A session is a script in testdata, with the blocks that it uses from the page of the same base name.
type session struct {
	script string
	blocks map[string]Block // by the phrase that the script asks for
}

var asksFor = regexp.MustCompile(`(?m)^[^#\n]*?\b(follow|quote) '([^']+)'`)

// sessions returns every session, keyed by the path of its page.
func sessions(t *testing.T) map[string]session {
	t.Helper()
	all := map[string]session{}
	scripts, _ := filepath.Glob("testdata/*.sh") // the pattern is well formed
	for _, name := range scripts {
		page := strings.TrimSuffix(filepath.Base(name), ".sh") + ".md"
		if page != "README.md" {
			found, _ := fs.Glob(project, path.Join("docs", "*", page))
			if len(found) != 1 {
				t.Fatalf("%s must follow one page, and these have its name: %v", name, found)
			}
			page = found[0]
		}
		script, err := os.ReadFile(name)
		must.NoError(t, err)
		s := session{string(script), map[string]Block{}}
		for _, match := range asksFor.FindAllStringSubmatch(s.script, -1) {
			b := find(t, page, match[2])
			if match[1] == "quote" && isShell(b) {
				t.Errorf("%s only quotes the commands with %q", name, match[2])
			}
			s.blocks[match[2]] = b
		}
		all[page] = s
	}
	return all
}

func find(t *testing.T, page, phrase string) Block {
	t.Helper()
	text, err := fs.ReadFile(project, page)
	must.NoError(t, err)
	b, err := Page(text).Find(phrase)
	if err != nil {
		t.Errorf("%s: %v", page, err)
	}
	return b
}

func isShell(b Block) bool { return b.Language == "sh" || b.Language == "console" }

func TestEveryBlockIsAccountedFor(t *testing.T) {
	known := map[string][]Block{}
	for page, s := range sessions(t) {
		for _, b := range s.blocks {
			known[page] = append(known[page], b)
		}
	}
	tests := read(t, "_test.go")
	for _, e := range readElsewhere {
		known[e.page] = append(known[e.page], find(t, e.page, e.phrase))
		reads := false
		for _, source := range tests {
			reads = reads || strings.Contains(source, "\nfunc "+e.test+"(") && strings.Contains(source, e.page)
		}
		if !reads {
			t.Errorf("no file has %s and reads %s", e.test, e.page)
		}
	}
	for _, e := range notRun {
		known[e.page] = append(known[e.page], find(t, e.page, e.phrase))
		t.Logf("%s: the block with %q is not run: it %s", e.page, e.phrase, e.reason)
	}
	for page, text := range read(t, ".md") {
		for _, b := range Page(text).Blocks() {
			if b.Language != "toml" && b.Language != "mermaid" && !slices.Contains(known[page], b) {
				t.Errorf("%s: no test takes this block. Use it in testdata/%s.sh, or add it to readElsewhere or notRun:\n%s",
					page, strings.TrimSuffix(path.Base(page), ".md"), b.Text)
			}
		}
	}
}

func TestConfigurationsAreAccepted(t *testing.T) {
	ca, err := certs.NewCA(rand.Reader)
	must.NoError(t, err)
	placeholder := regexp.MustCompile(`<the line in \S*ca\.pub>`)
	for page, text := range read(t, ".md") {
		for _, b := range Page(text).Blocks() {
			if b.Language != "toml" {
				continue
			}
			toml := b.Text
			if !placeholder.MatchString(toml) { // the block is only a part of a file
				toml = "trust = [\"<the line in ca.pub>\"]\nsubscribe = []\n" + toml
			}
			file := filepath.Join(t.TempDir(), "broadside.toml")
			must.NoError(t, os.WriteFile(file, []byte(placeholder.ReplaceAllString(toml, ca.Authority().String())), 0o644))
			if _, err := config.Load(file); err != nil {
				t.Errorf("%s: %v\n%s", page, err, toml)
			}
		}
	}
}
