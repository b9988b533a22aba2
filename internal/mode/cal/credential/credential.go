// Package credential makes and checks the TLS credentials of CAL's peers. They are signed by the
// same CA that devices trust for their files. No check may read the clock, because a vehicle may
// not know the date.
package credential

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/config"
)

const (
	alpn    = "broadside-cal"
	maxFile = 16 << 10
)

// An Identity is the name and role that a CA has certified.
type Identity struct {
	Name string
	Role string // config.RoleProducer, RoleConsumer or RoleBoth
}

// Produces reports whether the role may upload recordings.
func (i Identity) Produces() bool { return i.Role == config.RoleProducer || i.Role == config.RoleBoth }

// Consumes reports whether the role may list and fetch recordings, and accept uploads.
func (i Identity) Consumes() bool { return i.Role == config.RoleConsumer || i.Role == config.RoleBoth }

// Issue returns the text of a new credential: a certificate and its secret key.
func Issue(ca *certs.CA, who Identity) ([]byte, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: who.Name, OrganizationalUnit: []string{who.Role}},
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280's value for no expiry
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if who.Consumes() {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	issuer := &x509.Certificate{Subject: pkix.Name{CommonName: "Broadside CA"}}
	cert, certErr := x509.CreateCertificate(rand.Reader, template, issuer, public, ca.X509Signer())
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	return slices.Concat(
		fmt.Appendf(nil, "Broadside CAL credential of %s, as %s. Keep it secret.\n", who.Name, who.Role),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
	), errors.Join(certErr, keyErr)
}

// A Policy says which credentials are accepted.
type Policy struct {
	Trust func() []certs.Authority
	Deny  []string
}

func (p Policy) check(cert *x509.Certificate) (Identity, error) {
	who := identityOf(cert)
	switch {
	case cert.SignatureAlgorithm != x509.PureEd25519 || !slices.ContainsFunc(p.Trust(), func(ca certs.Authority) bool {
		return ed25519.Verify(ca[:], cert.RawTBSCertificate, cert.Signature)
	}):
		return who, errors.New("the credential is not from a CA in `trust`")
	case len(cert.UnhandledCriticalExtensions) > 0: // such an extension may restrict the credential in a way that this release does not know
		return who, errors.New("the credential was made by a later release of Broadside")
	case config.CheckCredentialName(who.Name) != nil || !who.Produces() && !who.Consumes():
		return who, errors.New("the credential has no valid name and role")
	case slices.Contains(p.Deny, who.Name):
		return who, fmt.Errorf("%s is in `deny` under [cal]", who.Name)
	}
	return who, nil
}

func identityOf(cert *x509.Certificate) Identity {
	return Identity{cert.Subject.CommonName, append(cert.Subject.OrganizationalUnit, "")[0]}
}

// Peer returns the identity of the other end. conn must have completed a handshake with the
// settings from Credential.TLS.
func Peer(conn *tls.Conn) Identity { return identityOf(conn.ConnectionState().PeerCertificates[0]) }

// A Credential is this device's own certificate and key.
type Credential struct {
	Identity
	pair   tls.Certificate
	policy Policy
}

// Load reads and checks a credential file, as made by Issue.
func Load(path string, policy Policy) (*Credential, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxFile))
	if err != nil {
		return nil, err
	}
	c, err := parse(text, policy)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

func parse(text []byte, policy Policy) (*Credential, error) {
	pair, err := tls.X509KeyPair(text, text)
	if err != nil {
		return nil, errors.New("it is not a CAL credential, or is damaged")
	}
	who, err := policy.check(pair.Leaf)
	if err != nil {
		return nil, err
	}
	return &Credential{who, pair, policy}, nil
}

// TLS returns the TLS settings for one end of a session. A client shows its credential only to a
// server that is a consumer.
func (c *Credential) TLS(isClient bool) *tls.Config {
	return &tls.Config{
		Certificates: []tls.Certificate{c.pair}, MinVersion: tls.VersionTLS13, NextProtos: []string{alpn},
		CurvePreferences: []tls.CurveID{tls.X25519}, SessionTicketsDisabled: true,
		// The standard check needs a host name and the date, so VerifyConnection replaces it.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(state tls.ConnectionState) error {
			who, err := c.policy.check(state.PeerCertificates[0])
			if err == nil && isClient && !who.Consumes() {
				return fmt.Errorf("%s is no consumer", who.Name)
			}
			return err
		},
	}
}
