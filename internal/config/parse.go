package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A parser applies a document to the defaults and collects what is wrong.
type parser struct {
	doc      *document
	dir      string // the folder that relative paths are resolved against
	cfg      *Config
	mistakes []mistake
}

// parse returns a configuration or at least one mistake.
func parse(data []byte, dir string) (*Config, []mistake) {
	text, err := decodeText(data)
	if err != nil {
		return nil, []mistake{{text: fmt.Sprintf("%v; save the file as UTF-8", err)}}
	}
	doc, bad := readDocument(text)
	if bad != nil {
		return nil, []mistake{*bad}
	}
	p := &parser{doc: doc, dir: dir, cfg: defaults()}
	p.section("", doc.values)
	if len(p.mistakes) == 0 {
		// These checks run only if there is no other mistake. Otherwise a misspelt key would
		// also be reported as a missing one.
		p.requireKeys()
		p.checkRadio()
		p.checkModes()
	}
	if len(p.mistakes) > 0 {
		return nil, p.mistakes
	}
	return p.cfg, nil
}

func (p *parser) section(section string, values map[string]any) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		key := joinKey(section, name)
		at := p.doc.locations[key]
		table, isTable := values[name].(map[string]any)
		switch s, known := findSetting(key); {
		case known:
			if err := s.apply(p, value{key, values[name], at}); err != nil {
				p.addMistake(key, at, err)
			}
		case isSection(key) && isTable:
			p.section(key, table)
		case isSection(key):
			p.addMistake(key, at, fmt.Errorf("must be a section: write [%s] on a line of its own, with its keys below", key))
		default:
			p.mistakes = append(p.mistakes, mistake{at.line, unknownKey(section, name, isTable)})
		}
	}
}

func (p *parser) addMistake(key string, at location, why error) {
	if at.value != "" {
		key += " = " + shorten(at.value)
	}
	p.mistakes = append(p.mistakes, mistake{at.line, fmt.Sprintf("%s: %v", key, why)})
}

func (p *parser) requireKeys() {
	for _, s := range settings() {
		if _, given := p.doc.locations[s.key]; !given && s.example != "" {
			text := fmt.Sprintf("%s is missing; add %[1]s = %s at the top of the file", s.key, s.example)
			p.mistakes = append(p.mistakes, mistake{text: text})
		}
	}
}

// A value is what the file gives for one key or one item of a list.
type value struct {
	key  string
	data any
	at   location
}

// text returns a string as it was written.
func (v value) text() (string, error) {
	s, ok := v.data.(string)
	if !ok {
		return "", errors.New("must be text in quotes")
	}
	if strings.Contains(s, undecodable) {
		return "", errors.New("is in an unknown character encoding; save the file as UTF-8")
	}
	return s, nil
}

// trimmedText returns a string without its leading and trailing spaces.
func (v value) trimmedText() (string, error) {
	s, err := v.text()
	return strings.TrimSpace(s), err
}

// mustBe returns an error that states the rule for a number or a boolean. If the value is a
// string, the error also says to remove the quotes.
func (v value) mustBe(rule string) error {
	if _, quoted := v.data.(string); quoted {
		rule += ", written without quotes"
	}
	return errors.New("must be " + rule)
}

// parseList parses each item of a list of strings. It reports a bad item as a mistake on that
// item's own line, and returns an error only if the value is not a list.
func parseList[T any](p *parser, v value, parseItem func(string) (T, error)) ([]T, error) {
	items, ok := v.data.([]any)
	if !ok || len(items) != len(v.at.items) {
		return nil, fmt.Errorf(`must be a list in square brackets: %s = ["..."]`, v.key)
	}
	var parsed []T
	for i, item := range items {
		var result T
		s, err := value{data: item}.trimmedText()
		if err == nil {
			result, err = parseItem(s)
		}
		if err != nil {
			p.addMistake(v.key, v.at.items[i], err)
		}
		parsed = append(parsed, result)
	}
	return parsed, nil
}
