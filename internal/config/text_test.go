package config

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"broadside/internal/test/must"
)

func TestSameMeaningHoweverSaved(t *testing.T) {
	plain := withCA(t, everyKey)
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(plain) }
	encode := func(e encoding.Encoding) string {
		s, err := e.NewEncoder().String(replace("\n", "\r\n"))
		must.NoError(t, err)
		return s
	}
	for name, content := range map[string]string{
		"plain":            plain,
		"UTF-8 mark":       encode(unicode.UTF8BOM),
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE no mark": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE no mark": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":         encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":         encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
		"joined files":     replace("[radio]", "\uFEFF[radio]"),
		"CR":               replace("\n", "\r"),
		"DOS end of file":  plain + "\x1a",
		"Latin-1 comment":  replace("Zoë's van", "Zo\xeb's caf\xe9"),
		"letter case":      replace("none", "None", "DK", "dk", "2a", "2A"),
		"stray spaces":     replace("none", "none ", "DK", " DK", "maps/uk", " maps/uk ", "wlan1", "wlan1 "),
		"Windows MAC":      replace("06:00:00:00:00:2a", "06-00-00-00-00-2A"),
	} {
		t.Run(name, func(t *testing.T) {
			if diff := cmp.Diff(everyValue(t), mustLoad(t, save(t, content)), samePatterns); diff != "" {
				t.Error(diff)
			}
		})
	}
}
