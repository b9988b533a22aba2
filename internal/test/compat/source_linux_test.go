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

// outside imports the packages from outside this module, as they were compiled for the programs.
var outside = sync.OnceValue(func() types.Importer {
	archives := map[string]string{}
	listed := must.Get(exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", module+"cmd/...").Output())
	for line := range strings.Lines(string(listed)) {
		path, archive, _ := strings.Cut(strings.TrimSpace(line), " ")
		archives[path] = archive
	}
	return importer.ForCompiler(fileSet, "gc", func(path string) (io.ReadCloser, error) { return os.Open(archives[path]) })
})

// A source reads the declarations of our packages as they are for one target system. It
// needs nothing to be compiled for that target.
type source struct {
	context  gobuild.Context
	packages map[string]*types.Package
}

func newSource(target string) *source {
	src := &source{context: gobuild.Default, packages: map[string]*types.Package{}}
	src.context.GOOS, src.context.GOARCH, _ = strings.Cut(target, "/")
	src.context.CgoEnabled = false
	return src
}

// files parses the files of the package in a folder, apart from its tests.
func (src *source) files(dir string) (files []*ast.File) {
	for _, path := range must.Get(filepath.Glob(filepath.Join(dir, "*.go"))) {
		if !strings.HasSuffix(path, "_test.go") && must.Get(src.context.MatchFile(dir, filepath.Base(path))) {
			files = append(files, must.Get(parser.ParseFile(fileSet, path, nil, parser.ParseComments|parser.SkipObjectResolution)))
		}
	}
	return files
}

func (src *source) Import(path string) (*types.Package, error) {
	dir, ours := strings.CutPrefix(path, module)
	if !ours {
		return outside().Import(path)
	}
	if src.packages[path] == nil {
		src.packages[path] = src.declare(path, src.files(filepath.Join(moduleRoot, dir)))
	}
	return src.packages[path], nil
}

// declare type-checks a package and ignores errors, because outside packages are available
// only as built for this machine. An error that matters leaves an invalid type in a listing,
// which compare rejects.
func (src *source) declare(path string, files []*ast.File) *types.Package {
	config := types.Config{Importer: src, IgnoreFuncBodies: true, Error: func(error) {}}
	pkg, _ := config.Check(path, fileSet, files, nil)
	return pkg
}

// declareText type-checks a piece of source. It is for tests of the listings themselves.
func declareText(text string) *types.Package {
	return newSource(targets[0]).declare("p", []*ast.File{must.Get(parser.ParseFile(fileSet, "p.go", "package p\n"+text, 0))})
}
