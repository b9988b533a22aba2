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

// drainTimeout is how long close waits for the rest of a body, so that the connection can be
// reused.
const drainTimeout = 250 * time.Millisecond

// A body is one HTTP response. Its timer runs only while the client is waiting for the server, so a
// slow local disk is not mistaken for a stalled server.
type body struct {
	response *http.Response
	content  io.Reader
	pos      int64 // the offset in the file of the next byte
	end      int64 // the offset at which the range ends, or ToTheEnd
	framed   bool  // it has a length or chunks, so its end differs from a lost connection

	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
}

func (c *Client) send(name string, header http.Header) (_ *body, err error) {
	b := &body{end: ToTheEnd}
	b.ctx, b.cancel = context.WithCancelCause(c.ctx)
	b.timer = time.AfterFunc(stallTimeout, func() { b.cancel(errStalled) })
	defer b.timer.Stop()
	if b.response, err = c.get(b.ctx, name, header); err != nil { //nolint:bodyclose // body.close closes it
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

// encoding returns the compression methods in the Content-Encoding header, separated by commas. It
// ignores other words, which some servers put there.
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

// asRange treats the body as a range, which must include the offset from. It returns the size of
// the whole file.
func (b *body) asRange(from int64) (size int64, _ error) {
	var first, last int64
	// The size stays ToTheEnd if the server sends "*" for it.
	size = ToTheEnd
	fields, _ := fmt.Sscanf(strings.ToLower(b.response.Header.Get("Content-Range")), "bytes %d-%d/%d", &first, &last, &size)
	if fields < 2 || first < 0 || first > from || last < from || last >= size || b.encoding() != "" {
		return ToTheEnd, errDropped
	}
	b.pos, b.end = first, last+1
	return size, nil
}

// asWhole treats the body as the whole file. It returns the file's size, or ToTheEnd if that is not
// known.
func (b *body) asWhole(blob bool) (size int64, err error) {
	switch name := b.encoding(); {
	case name == "gzip":
		return ToTheEnd, b.inflate(blob)
	case name != "":
		return ToTheEnd, &Error{Cause: "the server compresses with " + name + ", which was not requested", Hint: "Turn compression off for the repository"}
	case b.response.ContentLength >= 0:
		return b.response.ContentLength, nil
	}
	return ToTheEnd, nil
}

// inflate undoes the server's gzip compression. A manifest is itself a gzip stream, and some
// servers only label it as compressed. In that case inflate leaves it as it is.
func (b *body) inflate(blob bool) (err error) {
	const manifestStart = "broadside manifest"
	b.timer.Reset(stallTimeout)
	defer b.timer.Stop()
	raw := bufio.NewReader(b.content)
	head, _ := raw.Peek(raw.Size()) // the following reads will return the same error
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

// fill reads until p is full or there is an error. It restarts the stall timer after every
// minProgress bytes.
func (b *body) fill(p []byte) (n int, err error) {
	defer b.timer.Stop()
	for due := 0; n < len(p) && err == nil; {
		if n >= due {
			due = n + minProgress
			b.timer.Reset(stallTimeout)
		}
		var got int
		got, err = b.content.Read(p[n:])
		n += got
		b.pos += int64(got)
	}
	return n, b.cause(err)
}

func (b *body) skipTo(off int64) (err error) {
	for discard := make([]byte, min(off-b.pos, minProgress)); b.pos < off && err == nil; {
		_, err = b.fill(discard[:min(off-b.pos, minProgress)])
	}
	return err
}

func (b *body) close() {
	b.timer.Reset(drainTimeout)
	_, _ = io.CopyN(io.Discard, b.response.Body, minProgress)
	b.timer.Stop()
	_ = b.response.Body.Close()
	b.cancel(nil)
}

func isHTML(h http.Header) bool {
	return strings.HasPrefix(strings.ToLower(h.Get("Content-Type")), "text/html")
}

// LooksLikeHTML reports whether a file starts like a web page. Valid content may start like that
// too, so use LooksLikeHTML only to explain why a file has failed.
func LooksLikeHTML(start []byte) bool {
	kind := http.DetectContentType(bytes.TrimPrefix(start, []byte("\ufeff")))
	return strings.HasPrefix(kind, "text/html") || strings.HasPrefix(kind, "text/xml")
}
