package compat

import (
	"cmp"
	"go/types"
	"reflect"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// answerTypes says which Go type is behind each piece of JSON. The types are read because
// samples would miss fields that happen to be absent. Type names are matched without regard
// to case.
var answerTypes = map[string]string{
	"GET /v1/status":                "internal/status.Status",
	"GET /v1/files":                 "internal/status.Files",
	"GET /v1/peers":                 "internal/status.Peers",
	"GET /v1/events":                "internal/status.Event",
	"GET /v1/subscriptions":         "internal/status.Subscriptions",
	"POST,DELETE /v1/subscriptions": "internal/status.Change",
	"POST /v1/verify":               "internal/status.Verification",
	"GET /v1/ndn/routes":            "internal/mode/ndn.Table",

	"a mode's long work":            "internal/status.Step",
	"result of /v1/cal/put and get": "internal/mode/cal.Entry",
	"result of /v1/cal/list":        "internal/mode/cal.Listing",
	"result of /v1/erra/send":       "internal/mode/erra.Receipt",
	"result of /v1/webshare/list":   "internal/mode/webshare.Listing",
	"detail of cal":                 "internal/mode/cal.Detail",
	"detail of erra":                "internal/mode/erra.Detail",
	"detail of ndn":                 "internal/mode/ndn.Detail",
	"detail of webshare":            "internal/mode/webshare.Detail",

	"broadside-sim run":  "internal/planner/report.Report",
	"broadside-sim plan": "internal/planner/report.Plan",
}

func listFields(t *testing.T) (lines []string) {
	src := newSource(targets[0])
	for answer, where := range answerTypes {
		dir, name, _ := strings.Cut(where, ".")
		scope, before := must.Get(src.Import(module+dir)).Scope(), len(lines)
		for _, declared := range scope.Names() {
			if o, ok := scope.Lookup(declared).(*types.TypeName); ok && strings.EqualFold(declared, name) {
				lines = append(lines, jsonFields(answer+": ", o.Type())...)
				break
			}
		}
		if len(lines) == before {
			t.Errorf("%s is gone: put the type behind %s in answerTypes", where, answer)
		}
	}
	return lines
}

// jsonFields returns a line for each field that encoding/json writes below a value of type t.
func jsonFields(at string, t types.Type) (lines []string) {
	if kind := jsonType(t); kind != "object" && kind != "list" {
		return nil
	}
	switch t := t.Underlying().(type) {
	case *types.Pointer:
		return jsonFields(at, t.Elem())
	case *types.Map:
		return jsonValue(at+".*", t.Elem(), "")
	case interface{ Elem() types.Type }:
		return jsonValue(at+"[]", t.Elem(), "")
	case *types.Struct:
		for i := range t.NumFields() {
			f := t.Field(i)
			switch name, options, _ := strings.Cut(reflect.StructTag(t.Tag(i)).Get("json"), ","); {
			case f.Embedded() && name == "":
				lines = append(lines, jsonFields(at, f.Type())...)
			case f.Exported() && name != "-":
				lines = append(lines, jsonValue(at+"."+cmp.Or(name, f.Name()), f.Type(), options)...)
			}
		}
	}
	return lines
}

func jsonValue(at string, t types.Type, options string) []string {
	line := at + " " + jsonType(t)
	if strings.Contains(options, "string") {
		line += " in quotes"
	}
	if _, isPointer := t.(*types.Pointer); strings.Contains(options, "omit") {
		line += " or absent"
	} else if isPointer {
		line += " or null"
	}
	return append(jsonFields(at, t), line)
}

func jsonType(t types.Type) string {
	switch methods := types.NewMethodSet(t); {
	case t.String() == "time.Time":
		return "time"
	case methods.Lookup(nil, "MarshalJSON") != nil:
		return "any"
	case methods.Lookup(nil, "MarshalText") != nil:
		return "string"
	}
	switch t := t.Underlying().(type) {
	case *types.Pointer:
		return jsonType(t.Elem())
	case *types.Struct, *types.Map:
		return "object"
	case *types.Slice, *types.Array:
		return "list"
	case *types.Basic:
		if t.Info()&types.IsInteger != 0 {
			return "integer"
		} else if t.Info()&types.IsFloat != 0 {
			return "number"
		}
		return t.Name()
	}
	return "any"
}

func TestChangesToFieldsAreNoticed(t *testing.T) {
	const released = "type T struct { A []map[string]*U `json:\"a\"` }\ntype U struct { V }\ntype V struct { N uint32 `json:\"n\"` }"
	fields := func(text string) []string { return jsonFields("", declareText(text).Scope().Lookup("T").Type()) }
	for _, c := range []struct {
		old, new string
		breaks   bool
	}{
		{"N uint32", "Count uint64", false},
		{`"n"`, `"count"`, true},
		{`"n"`, `"n,omitempty"`, true},
		{`"n"`, `"n,string"`, true},
		{"uint32", "float64", true},
		{"uint32", "*uint32", true},
		{"N uint32", "n uint32", true},
		{"{ V }", "{ V V }", true},
		{"[]map", "map", true},
	} {
		if broken, _ := compare(fields(released), fields(strings.Replace(released, c.old, c.new, 1))); (len(broken) > 0) != c.breaks {
			t.Errorf("%q for %q: broken %q", c.new, c.old, broken)
		}
	}
}
