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

// window is how much of a file is looked at to tell its layout, and the longest SUMO tag.
const window = 256 << 10

var (
	xmlComment  = regexp.MustCompile(`(?s)<!--.*?-->`)
	xmlRoot     = regexp.MustCompile(`<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)[\s/>]`)
	xmlEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)`)
)

// peek returns the start of what is left to read.
func peek(in *bufio.Reader) ([]byte, error) {
	head, err := in.Peek(window)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

func unpack(raw io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(raw, window)
	head, err := peek(in)
	if err != nil || !bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		return in, err
	}
	unpacked, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	return bufio.NewReaderSize(unpacked, window), nil
}

func decoded(in io.Reader, t transform.Transformer) *bufio.Reader {
	return bufio.NewReaderSize(transform.NewReader(in, t), window)
}

func (r *reading) readFormat(p *part, in *bufio.Reader) error {
	head, err := peek(in)
	if err != nil {
		return err
	}
	if bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("\xd0\xcf\x11\xe0")) {
		return p.errorf("this is a workbook or a ZIP archive\nSave the sheet as CSV, or unpack the archive")
	}
	charset := wideEncoding(head)
	if charset != nil {
		in = decoded(in, charset.NewDecoder())
		if head, err = peek(in); err != nil {
			return err
		}
	}
	if bytes.HasPrefix(head, []byte("\ufeff")) {
		head, charset = head[3:], unicode.UTF8
		_, _ = in.Discard(3) // these bytes are in the buffer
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

// readXML heeds the declared encoding unless the file's first bytes have shown another.
func (r *reading) readXML(p *part, in *bufio.Reader, head []byte, heedDeclared bool) error {
	root := xmlRoot.FindSubmatch(xmlComment.ReplaceAll(head, nil))
	if root == nil {
		return io.ErrUnexpectedEOF
	}
	if declared := xmlEncoding.FindSubmatch(head); declared != nil && heedDeclared && !bytes.HasPrefix(bytes.ToLower(declared[1]), []byte("utf")) {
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

// wideEncoding recognises UTF-16 by its mark or, without one, by the zero halves of ASCII.
func wideEncoding(head []byte) encoding.Encoding {
	switch {
	case len(head) < 4:
	case head[0] == 0xff && head[1] == 0xfe, head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// mixedText passes UTF-8 and takes any other byte as Windows-1252. A stream cannot be read
// twice, and its first accent may come late.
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
