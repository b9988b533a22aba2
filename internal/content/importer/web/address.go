package web

import (
	"errors"
	"net/url"
	"strconv"
	"strings"

	"broadside/internal/content/repo"
)

// Hidden replaces a secret in text that is shown to the user.
const Hidden = "***"

const maxAddress = 2000

// IsURL reports whether s is meant as a URL, and not as the path of a folder.
func IsURL(s string) bool { return strings.Contains(s, "://") }

// Parse parses and checks a repository's address as a user wrote it. Its errors never quote the
// address, because it may contain a password.
func Parse(address string) (*url.URL, error) {
	scheme, rest, _ := strings.Cut(address, "://")
	_, afterHost, _ := strings.Cut(strings.NewReplacer("?", "/", "#", "/").Replace(rest), "/")
	u, err := url.Parse(address)
	switch {
	case !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https"):
		return nil, errors.New("an address must start with http:// or https://; give a folder as a plain path")
	case strings.Contains(afterHost, "@"): // otherwise part of a password could be taken for the host
		return nil, errors.New("the address has an @ after the host; in a password write %2F for /, %3F for ? and %23 for #, and in a path %40 for @")
	case err != nil, u.Hostname() == "", strings.Contains(u.RawQuery, " "):
		return nil, errors.New("the address is not of the form https://host/folder; write %25 for % and %20 for a space")
	case !validPort(u.Port()):
		return nil, errors.New("the address's port is not in the range 1 to 65535")
	}
	u.Fragment, u.RawFragment = "", ""
	// Accept the address of the provider list too, because that is what a user sees in a browser.
	u.Path, u.RawPath = strings.TrimSuffix(u.Path, "/"+repo.ProviderListName), strings.TrimSuffix(u.RawPath, "/"+repo.ProviderListName)
	if len(u.String()) > maxAddress {
		return nil, errors.New("the address has over " + strconv.Itoa(maxAddress) + " characters")
	}
	return u, nil
}

func validPort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return port == "" || err == nil && n > 0
}

// Redact returns an address with its user, password and query hidden, because any of them may
// contain a token.
func Redact(u *url.URL) string {
	shown := *u
	shown.User = nil
	if shown.RawQuery != "" {
		shown.RawQuery = Hidden
	}
	if u.User == nil {
		return shown.String()
	}
	return strings.Replace(shown.String(), "://", "://"+Hidden+"@", 1)
}
