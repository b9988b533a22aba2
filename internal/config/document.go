package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A document is a parsed TOML file. The values come from the TOML decoder. Their locations
// come from the library's lower-level parser, because the decoder does not keep them.
type document struct {
	values    map[string]any
	locations map[string]location // by full key, such as "radio.channel"
}

// A location is where a key first appears in the file.
type location struct {
	line  int
	value string     // the value as written; empty for a section, list or table
	items []location // the locations of a list's items
}

func readDocument(text string) (*document, *mistake) {
	doc := &document{locations: map[string]location{}}
	if err := toml.Unmarshal([]byte(text), &doc.values); err != nil {
		return nil, syntaxMistake(text, err)
	}
	loc := locator{locations: doc.locations}
	for i := range len(text) {
		if text[i] == '\n' {
			loc.lineEnds = append(loc.lineEnds, i)
		}
	}
	loc.parser.Reset([]byte(text))
	section := ""
	for loc.parser.NextExpression() {
		if node := loc.parser.Expression(); node.Kind == unstable.KeyValue {
			loc.keyValue(section, node)
		} else {
			section = loc.key("", node)
		}
	}
	return doc, nil
}

// A locator finds the location of each key by walking the parser's nodes.
type locator struct {
	parser    unstable.Parser
	lineEnds  []int // the offset of each newline, in ascending order
	locations map[string]location
}

func (l *locator) line(node *unstable.Node) int {
	before, _ := slices.BinarySearch(l.lineEnds, int(node.Raw.Offset))
	return before + 1
}

// key records the location of each part of a dotted key, and returns the full key. It ignores
// the parts that are nested deeper than any setting, which limits its work on a hostile file.
func (l *locator) key(full string, node *unstable.Node) string {
	for parts := node.Key(); parts.Next() && strings.Count(full, ".") < 2; {
		full = joinKey(full, string(parts.Node().Data))
		if _, seen := l.locations[full]; !seen {
			l.locations[full] = location{line: l.line(parts.Node())}
		}
	}
	return full
}

func (l *locator) keyValue(section string, node *unstable.Node) {
	key := l.key(section, node)
	at := location{line: l.locations[key].line}
	switch value := node.Value(); value.Kind {
	case unstable.InlineTable:
		for members := value.Children(); members.Next(); {
			l.keyValue(key, members.Node())
		}
	case unstable.Array:
		for items := value.Children(); items.Next(); {
			at.items = append(at.items, l.item(items.Node(), at.line))
		}
	default:
		at.value = l.written(value)
	}
	l.locations[key] = at
}

// item returns the location of a list's item. For the kinds of node whose position the parser
// does not keep, it uses keyLine.
func (l *locator) item(node *unstable.Node, keyLine int) location {
	if node.Raw.Length == 0 || node.Kind == unstable.InlineTable {
		return location{line: keyLine, value: string(node.Data)}
	}
	return location{line: l.line(node), value: l.written(node)}
}

func (l *locator) written(node *unstable.Node) string {
	if node.Kind == unstable.String {
		return string(l.parser.Raw(node.Raw))
	}
	return string(node.Data)
}

var bareKey = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

// joinKey returns the full key for a name in a section. It quotes an unusual name, so that the
// quoted key "a.b" is never confused with the key b in the section [a].
func joinKey(section, name string) string {
	if len(name) > maxShown || !bareKey.MatchString(name) {
		name = strconv.Quote(shorten(name))
	}
	if section == "" {
		return name
	}
	return section + "." + name
}

func syntaxMistake(text string, err error) *mistake {
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return &mistake{text: "not valid TOML: " + cause}
	}
	lines := strings.Split(text, "\n")
	number, _ := decodeErr.Position()
	// A list or string left open is only noticed at the end of the file.
	for number > 1 && strings.Trim(lines[number-1], " \t") == "" {
		number--
	}
	line := strings.Trim(lines[number-1], " \t")
	return &mistake{number, fmt.Sprintf("%s: not valid TOML (%s); %s", shorten(line), cause, syntaxHint(line, cause))}
}

// syntaxHint returns advice on the most likely reason why a line is not valid TOML.
func syntaxHint(line, cause string) string {
	switch {
	case strings.Contains(line, "\x00"):
		return "the file holds zero bytes: it is damaged or is not text"
	case strings.Contains(cause, "already"):
		return "give each key and section once"
	case strings.ContainsAny(line, "“”„‘’«»"):
		return `replace the curly quotes with straight ones (")`
	case strings.ContainsAny(line, "\u00a0\u202f\u200b\u3000"):
		return "the line holds an invisible or no-break space: retype it with ordinary spaces"
	case strings.Contains(line, undecodable):
		return "the line is not UTF-8: save the file as UTF-8"
	case strings.Contains(line, `\`):
		return `put text that holds a backslash in single quotes, or use /`
	case strings.HasPrefix(line, "```"):
		return "remove the lines of backticks that were copied with the example"
	case strings.HasPrefix(line, ";"), strings.HasPrefix(line, "//"):
		return "a comment starts with #"
	}
	return `write key = "text", key = 5.5 or key = ["one", "two"]`
}
