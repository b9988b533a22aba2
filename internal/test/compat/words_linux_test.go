package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// privateRoute is used only between two processes of the same release, so it is not promised.
const privateRoute = "/v1/import"

// reasonsFile declares the names of the node's counters and warnings.
const reasonsFile = "internal/node/monitor/reasons.go"

// sourceBelow returns the product's files in these folders and those below them.
func sourceBelow(t *testing.T, dirs ...string) (files []*ast.File) {
	src := newSource(targets[0])
	for _, dir := range dirs {
		must.NoError(t, fs.WalkDir(os.DirFS(moduleRoot), dir, func(dir string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				files = append(files, src.files(filepath.Join(moduleRoot, dir))...)
			}
			return err
		}))
	}
	return files
}

// literals returns the strings in a piece of source that match a pattern.
func literals(root ast.Node, pattern *regexp.Regexp) (found []string) {
	for node := range ast.Preorder(root) {
		if l, ok := node.(*ast.BasicLit); ok && l.Kind == token.STRING && pattern.MatchString(must.Get(strconv.Unquote(l.Value))) {
			found = append(found, must.Get(strconv.Unquote(l.Value)))
		}
	}
	return found
}

// routes finds each route's path in the source, and asks a daemon with every mode on which
// methods it allows.
func routes(t *testing.T) (all []string) {
	w := newWorkspace(t)
	w.run("broadside ca init --dir " + caDir)
	w.configure("blank", "*")
	w.enableModes("blank")
	d := w.start("blank", directly)
	path := regexp.MustCompile(`^/(metrics|v\d+(/[\w-]+)+)$`)
	var paths []string
	for _, file := range sourceBelow(t, "internal/status", "internal/daemon", "internal/mode", "internal/cli") {
		paths = append(paths, literals(file, path)...)
	}
	for _, path := range without(paths, []string{privateRoute}) {
		response := d.send("OPTIONS "+path, "")
		must.NoError(t, response.Body.Close())
		if response.StatusCode != http.StatusMethodNotAllowed {
			t.Errorf("%s is in the source, and the daemon answers %s", path, response.Status)
		}
		for method := range strings.SplitSeq(response.Header.Get("Allow"), ", ") {
			all = append(all, method+" "+path)
		}
	}
	return all
}

func listWords(t *testing.T) (words []string) {
	for _, file := range sourceBelow(t, "internal/status", "internal/daemon", "internal/node", "internal/radio", "internal/content/importer/poll", "internal/deliver/hook", "internal/mode", "rawlink") {
		words = append(words, wordsOf(file)...)
	}
	return without(words, []string{"ath9k_htc", "wpa_supplicant", "max_age"}) // a driver, a program, and a part of a query
}

var (
	codeWord  = regexp.MustCompile(`^([a-z][a-z0-9]*(_[a-z0-9]+)+|BROADSIDE_[A-Z_]+=?)$`)
	plainWord = regexp.MustCompile(`^[a-z]+$`)
)

// wordsOf returns the warning codes, states, event types, counters and environment variables
// in a file. Most are found by their form, because nothing else in these packages is written
// in_this_way. Those of a single word are found by their place: constants whose comment says
// "states of", all constants in the node's reasonsFile, the values in the maps of package radio,
// and the counters of a mode.
func wordsOf(file *ast.File) []string {
	words := literals(file, codeWord)
	isReasonsFile := strings.HasSuffix(filepath.ToSlash(fileSet.File(file.Pos()).Name()), reasonsFile)
	for node := range ast.Preorder(file) {
		switch n := node.(type) {
		case *ast.GenDecl:
			if n.Tok == token.CONST && (isReasonsFile || strings.Contains(n.Doc.Text(), "states of")) {
				words = append(words, literals(n, plainWord)...)
			}
		case *ast.CompositeLit:
			if _, isMap := n.Type.(*ast.MapType); isMap && file.Name.Name == "radio" {
				words = append(words, literals(n, plainWord)...)
			}
		case *ast.CallExpr:
			if strings.HasSuffix(types.ExprString(n.Fun), "ounters.Add") {
				words = append(words, literals(n.Args[0], plainWord)...)
			}
		}
	}
	for i := range words {
		words[i] = strings.TrimSuffix(words[i], "=")
	}
	return words
}

func TestWordsAreFound(t *testing.T) {
	for text, want := range map[string]string{
		`package node; func f() { warn("store_full", "no room", "plain") }`:            "store_full",
		`package hook; var env = "BROADSIDE_PATH=" + path`:                             "BROADSIDE_PATH",
		"package status\n// The states of a File.\nconst ( Complete = \"complete\" )":  "complete",
		`package radio; var states = map[kind]string{blocked: "blocked", slow: "a b"}`: "blocked",
		`package ndn; func f() { m.counters.Add("nacks", 1); header.Add("age", "1") }`: "nacks",
	} {
		if got := wordsOf(must.Get(parser.ParseFile(fileSet, "p.go", text, parser.ParseComments))); !slices.Equal(got, []string{want}) {
			t.Errorf("%s: found %q", text, got)
		}
	}
}

func TestEveryConstantOfTheReasonsFileIsFound(t *testing.T) {
	const text = `package monitor; const ( Late Drop = "late"; TooBig Drop = "too_big" )`
	got := wordsOf(must.Get(parser.ParseFile(fileSet, reasonsFile, text, parser.ParseComments)))
	if !slices.Equal(got, []string{"too_big", "late"}) {
		t.Errorf("found %q", got)
	}
}
