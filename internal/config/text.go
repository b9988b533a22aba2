package config

import (
	"bytes"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	byteOrderMark = "\uFEFF"
	dosEndOfFile  = "\x1a"
	// undecodable replaces bytes that are not valid Unicode, such as those of a legacy code
	// page. Comments may hold it. Values may not, because nothing in the file says which code
	// page is meant.
	undecodable = "\uFFFD"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// decodeText converts the file to UTF-8 with LF line ends, from whichever Unicode encoding and
// line ends it was saved with.
func decodeText(data []byte) (string, error) {
	data, err := detectEncoding(data).NewDecoder().Bytes(data)
	if err != nil {
		return "", err
	}
	lines := strings.Split(lineEnds.Replace(string(data)), "\n")
	for i, line := range lines {
		// Joining two files leaves a byte-order mark at the start of a later line too.
		lines[i] = strings.TrimLeft(line, byteOrderMark)
	}
	return strings.TrimSuffix(strings.Join(lines, "\n"), dosEndOfFile), nil
}

// detectEncoding finds the encoding from the byte-order mark. Without one, it looks at the
// zero bytes of the first character, which in TOML is always ASCII.
func detectEncoding(data []byte) encoding.Encoding {
	if len(data) < 4 {
		return unicode.UTF8
	}
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}
