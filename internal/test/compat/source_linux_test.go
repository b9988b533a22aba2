package compat

import (
	"go/ast"
	gobuild "go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"broadside/internal/test/must"
)

const module, moduleRoot = "broadside/", "../../.."

var fileSet = token.NewFileSet()

// outside imports the packages that are not ours, as they were compiled for the programs.
var outside = sync.OnceValue(func() types.Importer {
	archives := map[string]string{}
	listed := must.Get(exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", module+"cmd/...").Output())
	for line := range strings.Lines(string(listed)) {
		path, archive, _ := strings.Cut(strings.TrimSpace(line), " ")
		archives[path] = archive
	}
	return importer.ForCompiler(fileSet, "gc", func(path string) (io.ReadCloser, error) { return os.Open(archives[path]) })
})

// A source reads the declarations of our packages as they are for one target, which
// needs nothing to be compiled for it.
type source struct {
	context  gobuild.Context
	packages map[string]*types.Package
}

func newSource(target string) *source {
	s := &source{context: gobuild.Default, packages: map[string]*types.Package{}}
	s.context.GOOS, s.context.GOARCH, _ = strings.Cut(target, "/")
	s.context.CgoEnabled = false
	return s
}

// files returns those of the package in a folder, less its tests.
func (s *source) files(dir string) (files []*ast.File) {
	for _, path := range must.Get(filepath.Glob(filepath.Join(dir, "*.go"))) {
		if !strings.HasSuffix(path, "_test.go") && must.Get(s.context.MatchFile(dir, filepath.Base(path))) {
			files = append(files, must.Get(parser.ParseFile(fileSet, path, nil, parser.ParseComments|parser.SkipObjectResolution)))
		}
	}
	return files
}

func (s *source) Import(path string) (*types.Package, error) {
	dir, ours := strings.CutPrefix(path, module)
	if !ours {
		return outside().Import(path)
	}
	if s.packages[path] == nil {
		s.packages[path] = s.declare(path, s.files(filepath.Join(moduleRoot, dir)))
	}
	return s.packages[path], nil
}

// declare passes over errors, as outside packages are only those of this machine. One that
// matters leaves an invalid type in a listing, which compare refuses.
func (s *source) declare(path string, files []*ast.File) *types.Package {
	config := types.Config{Importer: s, IgnoreFuncBodies: true, Error: func(error) {}}
	pkg, _ := config.Check(path, fileSet, files, nil)
	return pkg
}

// declareText is for tests of the listings themselves.
func declareText(text string) *types.Package {
	return newSource(targets[0]).declare("p", []*ast.File{must.Get(parser.ParseFile(fileSet, "p.go", "package p\n"+text, 0))})
}
