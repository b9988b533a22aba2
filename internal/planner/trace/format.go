package trace

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"regexp"
	"unicode/utf8"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// peekSize is how many bytes of a file are examined to detect its format. It is also the size limit
// of a SUMO tag.
const peekSize = 256 << 10

var (
	xmlComment  = regexp.MustCompile(`(?s)<!--.*?-->`)
	xmlRoot     = regexp.MustCompile(`<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)[\s/>]`)
	xmlEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)`)
)

// peek returns the next peekSize bytes, or all that is left, without consuming them.
func peek(in *bufio.Reader) ([]byte, error) {
	head, err := in.Peek(peekSize)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

func unpack(raw io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(raw, peekSize)
	head, err := peek(in)
	if err != nil || !bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		return in, err
	}
	unpacked, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	return bufio.NewReaderSize(unpacked, peekSize), nil
}

func decoded(in io.Reader, t transform.Transformer) *bufio.Reader {
	return bufio.NewReaderSize(transform.NewReader(in, t), peekSize)
}

func (r *reader) readFormat(p *parsedFile, in *bufio.Reader) error {
	head, err := peek(in)
	if err != nil {
		return err
	}
	if bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("\xd0\xcf\x11\xe0")) {
		return p.errorf("this is a workbook or a ZIP archive\nSave the sheet as CSV, or unpack the archive")
	}
	charset := detectUTF16(head)
	if charset != nil {
		in = decoded(in, charset.NewDecoder())
		if head, err = peek(in); err != nil {
			return err
		}
	}
	if bytes.HasPrefix(head, []byte("\ufeff")) {
		head, charset = head[3:], unicode.UTF8
		_, _ = in.Discard(3) // this cannot fail, because the bytes are in the buffer
	}
	switch start := bytes.TrimSpace(head); {
	case len(start) == 0:
		return p.errorf("the file is empty\nExport it again, or leave it out")
	case start[0] == '<':
		return r.readXML(p, in, head, charset == nil)
	case bytes.Count(head[:min(len(head), 512)], []byte{0}) > 2 || start[0] == '{':
		return p.errorf("this is not SUMO floating-car XML, GPX or CSV\nExport the trace as one of those, plain or packed with gzip")
	}
	return r.readCSV(p, decoded(in, mixedText{notes: &r.notes}))
}

// readXML reads a SUMO or GPX file. It uses the declared encoding only if useDeclared is set, which
// means that the file's first bytes have not shown the encoding.
func (r *reader) readXML(p *parsedFile, in *bufio.Reader, head []byte, useDeclared bool) error {
	root := xmlRoot.FindSubmatch(xmlComment.ReplaceAll(head, nil))
	if root == nil {
		return io.ErrUnexpectedEOF
	}
	if declared := xmlEncoding.FindSubmatch(head); declared != nil && useDeclared && !bytes.HasPrefix(bytes.ToLower(declared[1]), []byte("utf")) {
		charset, err := htmlindex.Get(string(declared[1]))
		if err != nil {
			return p.errorf("the encoding %s is unknown\nSave the file as UTF-8", quote(string(declared[1])))
		}
		in = decoded(in, charset.NewDecoder())
	}
	switch string(root[1]) {
	case "fcd-export":
		return r.readSUMO(p, in)
	case "gpx":
		return r.readGPX(p, decoded(in, mixedText{notes: &r.notes}))
	}
	return p.errorf("this XML holds %s, not \"fcd-export\" or \"gpx\"\nName a GPX file, or the file that sumo writes with --fcd-output", quote(string(root[1])))
}

// detectUTF16 recognises UTF-16 by its byte-order mark, or else by the zero bytes in ASCII
// characters. It returns nil for other encodings.
func detectUTF16(head []byte) encoding.Encoding {
	switch {
	case len(head) < 4:
	case head[0] == 0xff && head[1] == 0xfe, head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// mixedText is a transformer that copies valid UTF-8, and decodes every other byte as Windows-1252.
// The encoding cannot be chosen in advance, because a stream cannot be read twice and its first
// accented letter may come late.
type mixedText struct {
	notes *notes
	transform.NopResetter
}

func (m mixedText) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		if len(dst)-written < utf8.UTFMax {
			return written, read, transform.ErrShortDst
		}
		c, size := utf8.DecodeRune(src[read:])
		if c == utf8.RuneError && size == 1 {
			if !atEOF && !utf8.FullRune(src[read:]) {
				return written, read, transform.ErrShortSrc
			}
			m.notes.add("text that is not UTF-8 was read as Windows-1252")
			c = charmap.Windows1252.DecodeByte(src[read])
		}
		written += utf8.EncodeRune(dst[written:], c)
		read += size
	}
	return written, read, nil
}
