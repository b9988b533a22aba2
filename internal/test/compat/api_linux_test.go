package compat

import (
	"fmt"
	"go/types"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

var targets = []string{"linux/amd64", "linux/arm64", "linux/arm", "darwin/arm64", "windows/amd64"}

// onlyOn separates a line from its target, if the line is not true on every target.
const onlyOn = " // on "

// listAPI returns a line for everything that is exported by a package which another module can import.
func listAPI(t *testing.T) (lines []string) {
	found := map[string][]string{}
	for _, target := range targets {
		src := newSource(target)
		must.NoError(t, fs.WalkDir(os.DirFS(moduleRoot), ".", func(dir string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.IsDir() || dir == "." {
				return err
			} else if name := entry.Name(); name == "internal" || name == "testdata" || name[0] == '.' {
				return fs.SkipDir
			}
			if pkg := must.Get(src.Import(module + dir)); pkg.Name() != "main" {
				for _, line := range exported(pkg) {
					found[dir+": "+line] = append(found[dir+": "+line], target)
				}
			}
			return nil
		}))
	}
	for line, on := range found {
		if len(on) == len(targets) {
			lines = append(lines, line)
			continue
		}
		for _, target := range on {
			lines = append(lines, line+onlyOn+target)
		}
	}
	return lines
}

// An api gathers a line for each thing that a user of a package can rely on.
type api struct {
	pkg   *types.Package
	lines []string
}

func exported(pkg *types.Package) []string {
	a := api{pkg: pkg}
	for _, name := range pkg.Scope().Names() {
		if o := pkg.Scope().Lookup(name); o.Exported() {
			a.object(o)
		}
	}
	return a.lines
}

func (a *api) add(format string, args ...any) {
	a.lines = append(a.lines, fmt.Sprintf(format, args...))
}

func (a *api) object(o types.Object) {
	switch o := o.(type) {
	case *types.Const:
		a.add("%s const %s = %s", o.Name(), a.typeString(o.Type()), o.Val().ExactString())
	case *types.Var:
		a.add("%s var %s", o.Name(), a.typeString(o.Type()))
	case *types.Func:
		a.add("%s %s", o.Name(), a.typeString(o.Type()))
	case *types.TypeName:
		a.typeName(o)
	}
}

func (a *api) typeName(o *types.TypeName) {
	name, t := o.Name(), o.Type()
	if o.IsAlias() {
		a.add("%s type = %s", name, a.typeString(types.Unalias(t)))
		return
	}
	declared := a.typeString(t) // with its type parameters
	switch under := t.Underlying().(type) {
	case *types.Interface:
		// All the methods are in one line, so that adding a method counts as a breaking change.
		var methods []string
		for m := range under.Methods() {
			methods = append(methods, m.Name()+strings.TrimPrefix(a.typeString(m.Type()), "func"))
		}
		a.add("%s type interface{%s}", declared, strings.Join(methods, "; "))
		return
	case *types.Struct:
		if types.Comparable(t) {
			a.add("%s is comparable", name)
		}
		a.add("%s type struct", declared)
		a.fields(name, under)
	default:
		a.add("%s type %s", declared, a.typeString(under))
	}
	onValue := types.NewMethodSet(t)
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if o, receiver := m.Obj(), "pointer method"; o.Exported() {
			if onValue.Lookup(o.Pkg(), o.Name()) != nil {
				receiver = "method"
			}
			a.add("%s.%s %s%s", name, o.Name(), receiver, strings.TrimPrefix(a.typeString(o.Type()), "func"))
		}
	}
}

func (a *api) fields(owner string, w *types.Struct) {
	for f := range w.Fields() {
		if f.Exported() {
			a.add("%s.%s field %s", owner, f.Name(), a.typeString(f.Type()))
		}
		t := f.Type()
		if pointer, ok := t.(*types.Pointer); ok {
			t = pointer.Elem()
		}
		if inner, ok := t.Underlying().(*types.Struct); ok && f.Embedded() {
			a.fields(owner, inner)
		}
	}
}

// typeString formats a type. It leaves out the names of a function's parameters and results.
func (a *api) typeString(t types.Type) string {
	qualify := func(p *types.Package) string {
		if p == a.pkg {
			return ""
		}
		return strings.TrimPrefix(p.Path(), module)
	}
	signature, ok := t.(*types.Signature)
	if !ok {
		return types.TypeString(t, qualify)
	}
	list := func(tuple *types.Tuple) (names []string) {
		for v := range tuple.Variables() {
			names = append(names, a.typeString(v.Type()))
		}
		return names
	}
	text, parameters, results := "func", list(signature.Params()), list(signature.Results())
	for p := range signature.TypeParams().TypeParams() {
		text += fmt.Sprintf("[%s %s]", p, a.typeString(p.Constraint()))
	}
	if last := len(parameters) - 1; signature.Variadic() {
		parameters[last] = "..." + strings.TrimPrefix(parameters[last], "[]")
	}
	text += "(" + strings.Join(parameters, ", ") + ") "
	if len(results) > 1 {
		return text + "(" + strings.Join(results, ", ") + ")"
	}
	return strings.TrimSpace(text + strings.Join(results, ""))
}

func TestChangesToAnAPIAreNoticed(t *testing.T) {
	const released = `
const Size = 8
var Default int
func Open(name string, more ...int) error
type Sink interface{ Take(n int) }
type ID [8]byte
func (ID) String() string
type inner struct{ Depth int }
type Link struct { inner; Name string; count int }
func (*Link) Close()
`
	for _, c := range []struct{ old, new, want string }{
		{"name string", "path string", ""},
		{"count int", "total uint", ""},
		{"count int", "Count int", "added"},
		{"var Default int", "var Default, Other int", "added"},
		{"func (*Link) Close()", "func (*Link) Close()\nfunc (*inner) Flush()", "added"},
		{"var Default int", "", "broken"},
		{"var Default int", "var Default uint", "broken"},
		{"Size = 8", "Size = 9", "broken"},
		{"Size = 8", "Size int = 8", "broken"},
		{"...int", "[]int", "broken"},
		{") error", ") (int, error)", "broken"},
		{"Take(n int)", "Take(n int); Room() int", "broken"},
		{"Take(n int)", "Take(n int); seal()", "broken"},
		{"[8]byte", "[16]byte", "broken"},
		{"func (ID)", "func (*ID)", "broken"},
		{"Name string", "name string", "broken"},
		{"Depth int", "Depth uint", "broken"},
		{"count int", "count []int", "broken"},
		{"Name string", "Name unknown", "broken"},
	} {
		broken, added := compare(exported(declareText(released)), exported(declareText(strings.Replace(released, c.old, c.new, 1))))
		if got := []string{"broken", "added", ""}[slices.Index([]bool{len(broken) > 0, len(added) > 0, true}, true)]; got != c.want {
			t.Errorf("%q for %q: broken %q, added %q, want %q", c.new, c.old, broken, added, c.want)
		}
	}
}
