package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"broadside/internal/test/must"
)

// unstableFields matches fields whose presence depends on the clock, on what was counted, or
// on who finds damage first. The listings in testdata/promised cover them instead.
var unstableFields = regexp.MustCompile(`^\.(providers\[\]\.age_seconds|faults\[|counters\.dropped\.|modes\.\w+\.counters\.)`)

func compact(value any) string { return string(must.Get(json.Marshal(value))) }

// lostShapes returns the fields, columns or metrics that are in the output was, and are
// missing or of another type in the output now.
func lostShapes(name string, was, now []byte) []string {
	shapes := map[string]func([]byte) []string{".json": jsonShapes, ".csv": csvShapes, ".txt": metricShapes}[path.Ext(name)]
	return slices.DeleteFunc(without(shapes(was), shapes(now)), unstableFields.MatchString)
}

// without returns the lines of a that b lacks, in order and each once.
func without(a, b []string) []string {
	return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(a))), func(line string) bool { return slices.Contains(b, line) })
}

// jsonShapes returns the path and type of everything in a sequence of JSON values.
func jsonShapes(text []byte) (shapes []string) {
	var walk func(string, any)
	walk = func(at string, value any) {
		shapes = append(shapes, fmt.Sprintf("%s %T", at, value))
		switch value := value.(type) {
		case map[string]any:
			for key, field := range value {
				walk(at+"."+key, field)
			}
		case []any:
			for _, item := range value {
				walk(at+"[]", item)
			}
		}
	}
	for values := json.NewDecoder(bytes.NewReader(text)); ; {
		var value any
		if err := values.Decode(&value); err != nil {
			return shapes
		}
		walk("", value)
	}
}

// csvShapes returns the columns with their positions.
func csvShapes(text []byte) (shapes []string) {
	header, _, _ := strings.Cut(string(text), "\n")
	for i, name := range strings.Split(header, ",") {
		shapes = append(shapes, fmt.Sprint(i+1, " ", name))
	}
	return shapes
}

var metricValues = regexp.MustCompile(`(?m)="(\\.|[^"])*"| [-+.e0-9]+$|^# HELP .*`)

// metricShapes returns the names with their types and the names of their labels.
func metricShapes(text []byte) []string {
	return strings.FieldsFunc(metricValues.ReplaceAllString(string(text), ""), func(r rune) bool { return r == '\n' })
}

func TestLostShapesAreNoticed(t *testing.T) {
	const object, metric = `{"a": [{"b": 1}], "c": "x"}`, "# HELP m What.\n# TYPE m gauge\nm{l=\"x\"} 1\n"
	for _, c := range []struct {
		name, was, now string
		breaks         bool
	}{
		{"other values and more fields.json", object, `{"a": [{"b": 2.5, "d": 0}], "c": ""}`, false},
		{"renamed.json", object, `{"a": [{"B": 1}], "c": "x"}`, true},
		{"another type.json", object, `{"a": [{"b": "1"}], "c": "x"}`, true},
		{"null for a list.json", `{"a": []}`, `{"a": null}`, true},
		{"no answer.json", object, "", true},
		{"one more column.csv", "a,b\n1,2\n", "a,b,c\n3,4,5\n", false},
		{"moved column.csv", "a,b\n", "a,c,b\n", true},
		{"other values.txt", metric, "# HELP m Else.\n# TYPE m gauge\nm{l=\"y\"} 2.5\n", false},
		{"another label.txt", metric, strings.Replace(metric, "l=", "k=", 1), true},
		{"another type.txt", metric, strings.Replace(metric, "gauge", "counter", 1), true},
	} {
		if lost := lostShapes(c.name, []byte(c.was), []byte(c.now)); (len(lost) > 0) != c.breaks {
			t.Errorf("%s: lost %q", c.name, lost)
		}
	}
}
