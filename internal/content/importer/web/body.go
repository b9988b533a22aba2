package web

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// linger is how long the end of a body is waited for, to keep its connection.
const linger = 250 * time.Millisecond

// A body is one answer. Its timer runs only while the server is being waited for,
// so a slow disk is not taken for a stall.
type body struct {
	response *http.Response
	content  io.Reader
	pos      int64 // in the file
	end      int64 // of the range, or ToTheEnd
	framed   bool  // its end can be told from a lost connection

	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
}

func (c *Client) send(name string, header http.Header) (_ *body, err error) {
	b := &body{end: ToTheEnd}
	b.ctx, b.cancel = context.WithCancelCause(c.ctx)
	b.timer = time.AfterFunc(patience, func() { b.cancel(errStalled) })
	defer b.timer.Stop()
	if b.response, err = c.get(b.ctx, name, header); err != nil { //nolint:bodyclose // close does
		defer b.cancel(nil)
		return nil, b.cause(err)
	}
	b.content = b.response.Body
	b.framed = b.response.ContentLength >= 0 || len(b.response.TransferEncoding) > 0
	return b, nil
}

func (b *body) cause(err error) error {
	if err != nil && b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	return err
}

// encoding returns the list of compressions. It passes over other words, which some
// servers send.
func (b *body) encoding() string {
	var names []string
	list := strings.ToLower(strings.Join(b.response.Header.Values("Content-Encoding"), ","))
	for name := range strings.SplitSeq(list, ",") {
		name = strings.TrimPrefix(strings.TrimSpace(name), "x-")
		switch name {
		case "gzip", "deflate", "br", "zstd", "compress":
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

// asPart takes the body as a range that includes from, and returns the file's size.
func (b *body) asPart(from int64) (size int64, _ error) {
	var first, last int64
	// The size stays as it is if the server gives "*".
	size = ToTheEnd
	fields, _ := fmt.Sscanf(strings.ToLower(b.response.Header.Get("Content-Range")), "bytes %d-%d/%d", &first, &last, &size)
	if fields < 2 || first < 0 || first > from || last < from || last >= size || b.encoding() != "" {
		return ToTheEnd, errDropped
	}
	b.pos, b.end = first, last+1
	return size, nil
}

// asWhole takes the body as the whole file, and returns its size if that is known.
func (b *body) asWhole(blob bool) (size int64, err error) {
	switch name := b.encoding(); {
	case name == "gzip":
		return ToTheEnd, b.inflate(blob)
	case name != "":
		return ToTheEnd, &Error{Cause: "the server compresses with " + name + " unasked", Hint: "Turn compression off for the repository"}
	case b.response.ContentLength >= 0:
		return b.response.ContentLength, nil
	}
	return ToTheEnd, nil
}

// inflate undoes the server's compression. A manifest is a gzip stream itself, and
// some servers merely label it as one.
func (b *body) inflate(blob bool) (err error) {
	const manifestStart = "broadside manifest"
	b.timer.Reset(patience)
	defer b.timer.Stop()
	raw := bufio.NewReader(b.content)
	head, _ := raw.Peek(raw.Size()) // an error comes again with the reads
	start := make([]byte, len(manifestStart))
	if trial, err := gzip.NewReader(bytes.NewReader(head)); err == nil {
		_, _ = io.ReadFull(trial, start)
	}
	b.content = raw
	if !blob && string(start) == manifestStart {
		return nil
	}
	b.content, err = gzip.NewReader(raw)
	return b.cause(err)
}

// fill reads all of p, or says why not.
func (b *body) fill(p []byte) (n int, err error) {
	defer b.timer.Stop()
	for due := 0; n < len(p) && err == nil; {
		if n >= due {
			due = n + step
			b.timer.Reset(patience)
		}
		var got int
		got, err = b.content.Read(p[n:])
		n, b.pos = n+got, b.pos+int64(got)
	}
	return n, b.cause(err)
}

func (b *body) skipTo(off int64) (err error) {
	for waste := make([]byte, min(off-b.pos, step)); b.pos < off && err == nil; {
		_, err = b.fill(waste[:min(off-b.pos, step)])
	}
	return err
}

func (b *body) close() {
	b.timer.Reset(linger)
	_, _ = io.CopyN(io.Discard, b.response.Body, step)
	b.timer.Stop()
	_ = b.response.Body.Close()
	b.cancel(nil)
}

func isHTML(h http.Header) bool {
	return strings.HasPrefix(strings.ToLower(h.Get("Content-Type")), "text/html")
}

// IsPage reports whether a file starts as a web page does. Any content may, so it
// serves only to explain one that has turned out wrong.
func IsPage(start []byte) bool {
	kind := http.DetectContentType(bytes.TrimPrefix(start, []byte("\ufeff")))
	return strings.HasPrefix(kind, "text/html") || strings.HasPrefix(kind, "text/xml")
}
