package web

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// maxRetryAfter limits the Retry-After header, so that one answer cannot stop the polls of a
	// source for long. That answer may not even come from the real server.
	maxRetryAfter = time.Hour
	// maxCause limits the characters in a cause, because part of the text comes from the server.
	maxCause = 200

	hintAddress   = "Check the address: it must be that of the folder that holds broadside.txt"
	hintNetwork   = "Check the address and the network, and HTTP_PROXY and HTTPS_PROXY if they are set"
	hintServer    = "See the web server's log, and try again"
	hintPlainHTTP = "Or use http://, which is safe because all content is signed"
)

// ErrUnchanged means that a file has not changed since its validator was taken.
var ErrUnchanged = errors.New("not modified")

var (
	errStalled = errors.New("stalled")
	errDropped = errors.New("dropped")
)

// A Kind is a class of Error.
type Kind int

// The kinds of Error.
const (
	Failed      Kind = iota // none of the others
	Unreachable             // no network reaches the server
	Denied                  // the server wants other credentials
	Insecure                // TLS failed
	Missing                 // the server has no such file
	Replaced                // the file changed between two requests
)

// An Error says why a file could not be read. It contains no secret, and nothing that differs from
// one try to the next.
type Error struct {
	Kind       Kind
	Cause      string
	Hint       string
	OneFile    bool          // the error affects only this file, so others may still be readable
	RetryAfter time.Duration // how long the server asked the client to wait

	transient bool
}

func (e *Error) Error() string { return e.Cause + "\n" + e.Hint }

// Is makes a missing file match fs.ErrNotExist, as it does on a disk.
func (e *Error) Is(target error) bool { return target == fs.ErrNotExist && e.Kind == Missing }

func statusError(r *http.Response, blob bool) *Error {
	e := &Error{Cause: strings.TrimSpace(fmt.Sprintf("the server answers %d %s", r.StatusCode, http.StatusText(r.StatusCode))), Hint: hintServer}
	switch code := r.StatusCode; {
	// An object store that does not allow listing answers 403 for a file that it does not have.
	case code == http.StatusNotFound, code == http.StatusGone, code == http.StatusForbidden && blob:
		e.Kind, e.OneFile, e.Hint = Missing, true, "Copy the whole repository to the server, readable by all"
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		e.Kind, e.OneFile = Denied, code == http.StatusForbidden
		e.Hint = "Check the address and the server's permissions; a password goes in as https://user:password@host/folder"
	case code == http.StatusProxyAuthRequired:
		e.Kind, e.Hint = Denied, "Put the proxy's user and password in HTTP_PROXY and HTTPS_PROXY"
	case code == http.StatusNetworkAuthenticationRequired:
		e.Kind, e.Hint = Denied, "This network wants a login in a browser first: use another"
	case code == http.StatusInternalServerError:
		e.OneFile, e.transient = true, true
	case code > http.StatusNotImplemented, code == http.StatusTooManyRequests, code == http.StatusRequestTimeout:
		e.transient, e.RetryAfter = true, retryAfter(r.Header)
	}
	return e
}

// checkProxyResponse returns an error if a proxy has refused the request for a tunnel.
func checkProxyResponse(_ context.Context, _ *url.URL, _ *http.Request, r *http.Response) error {
	if r.StatusCode == http.StatusOK {
		return nil
	}
	e := statusError(r, false)
	e.Cause, e.OneFile = strings.Replace(e.Cause, "server", "proxy", 1), false
	if r.StatusCode != http.StatusProxyAuthRequired {
		e.Kind, e.Hint = Failed, hintNetwork
	}
	return e
}

// retryAfter returns how long the server asks the client to wait. A date is compared with the
// server's own Date header, because a device may have no clock.
func retryAfter(h http.Header) time.Duration {
	if seconds, err := strconv.ParseUint(h.Get("Retry-After"), 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	wait, _ := sinceDateHeader(h, "Retry-After")
	return min(max(wait, 0), maxRetryAfter)
}

// sinceDateHeader returns the time in a header field minus the time in the Date header.
func sinceDateHeader(h http.Header, field string) (_ time.Duration, known bool) {
	date, dateErr := http.ParseTime(h.Get("Date"))
	at, fieldErr := http.ParseTime(h.Get(field))
	if dateErr != nil || fieldErr != nil {
		return 0, false
	}
	return at.Sub(date), true
}

func (c *Client) explain(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	e := diagnose(err)
	if query := c.base.RawQuery; query != "" {
		e.Cause = strings.ReplaceAll(e.Cause, "?"+query, "?"+Hidden)
	}
	e.Cause = fmt.Sprintf("%.*s", maxCause, e.Cause)
	return e
}

func diagnose(err error) *Error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err // drop the address, which may contain a secret
	}
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return badCertificate(bad.Err)
	}
	op, isNetwork := errors.AsType[*net.OpError](err)
	timeout, _ := errors.AsType[net.Error](err)
	switch {
	case isNetwork && op.Op == "proxyconnect":
		return notConnected("the proxy", op.Err)
	case isNetwork && op.Op == "dial":
		return notConnected("the server", op)
	case errors.Is(err, errStalled), timeout != nil && timeout.Timeout():
		return &Error{Cause: fmt.Sprintf("the server sent almost nothing for %v", stallTimeout), Hint: hintServer, transient: true}
	case errors.Is(err, http.ErrSchemeMismatch), errors.As(err, new(tls.RecordHeaderError)), isNetwork && op.Op == "remote error":
		return &Error{Kind: Insecure, Cause: "TLS failed: " + err.Error(), Hint: "Check the port, and that the server offers TLS 1.2 or later. " + hintPlainHTTP}
	case isNetwork, errors.Is(err, errDropped), errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return &Error{Cause: "the connection breaks off", Hint: hintServer, OneFile: true, transient: true}
	}
	return &Error{Cause: "the answer is not usable: " + err.Error(), Hint: hintNetwork, transient: true}
}

func notConnected(host string, err error) *Error {
	e := &Error{Kind: Unreachable, Hint: hintNetwork, transient: true}
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch lookup, isLookup := errors.AsType[*net.DNSError](err); {
	case isLookup && lookup.IsNotFound:
		e.Cause = "the name " + lookup.Name + " is not known on this network"
	case isLookup:
		e.Cause = "no name server answers for " + lookup.Name
	case errno == syscall.ECONNREFUSED:
		e.Kind, e.Cause, e.Hint = Failed, host+" refuses the connection", "Check the port, and that "+host+" is running"
	case isErrno:
		e.Cause = host + " cannot be reached: " + errno.Error()
	default:
		e.Cause = host + " does not answer"
	}
	return e
}

func badCertificate(err error) *Error {
	e := &Error{Kind: Insecure, Cause: "the server's certificate is refused: " + err.Error()}
	switch invalid, _ := errors.AsType[x509.CertificateInvalidError](err); {
	case invalid.Reason == x509.Expired:
		e.Cause = fmt.Sprintf("the server's certificate is valid from %s to %s, and this device's clock says %s",
			invalid.Cert.NotBefore.Format(time.DateOnly), invalid.Cert.NotAfter.Format(time.DateOnly), time.Now().UTC().Format(time.DateOnly))
		e.Hint = "A device with no clock starts in 1970 and cannot check certificates: set its time, or renew the certificate. "
	case errors.As(err, new(x509.HostnameError)):
		e.Hint = "Check the address, and whether this network wants a login first. "
	default:
		e.Hint = "Install the package ca-certificates, or name your own authority's file in SSL_CERT_FILE. "
	}
	e.Hint += hintPlainHTTP
	return e
}
