package credential

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net"
	"os"
	"reflect"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

// The files in testdata/frozen were made by the first release. You may add files, but never change
// one. The keys in them are for tests only.
const frozen = "testdata/frozen/"

func frozenCA() *certs.CA { return must.Get(certs.ParseCA(must.Get(os.ReadFile(frozen + "ca.key")))) }

func TestFrozenCredentials(t *testing.T) {
	ca := frozenCA()
	for _, who := range []Identity{{"van-7", "producer"}, {"north", "consumer"}, {"bus", "both"}} {
		old, fresh := must.Get(Load(frozen+who.Name+".key", trusting(ca))), must.Get(parse(must.Get(Issue(ca, who)), trusting(ca)))
		a, b := old.pair.Leaf, fresh.pair.Leaf
		if old.Identity != who {
			t.Errorf("%v is read as %v", who, old.Identity)
		}
		if !bytes.Equal(a.RawSubject, b.RawSubject) || !bytes.Equal(a.RawIssuer, b.RawIssuer) || !reflect.DeepEqual(a.Extensions, b.Extensions) ||
			a.PublicKeyAlgorithm != b.PublicKeyAlgorithm || a.SignatureAlgorithm != b.SignatureAlgorithm || !a.NotAfter.Equal(b.NotAfter) {
			t.Errorf("%v is now issued as %+v", who, b)
		}
	}
}

func TestFrozenHandshake(t *testing.T) {
	policy := trusting(frozenCA())
	van, depot := must.Get(Load(frozen+"van-7.key", policy)), must.Get(Load(frozen+"north.key", policy))
	firstRelease := func(c *Credential) *tls.Config {
		return &tls.Config{
			Certificates: []tls.Certificate{c.pair}, MinVersion: tls.VersionTLS13, MaxVersion: tls.VersionTLS13, NextProtos: []string{"broadside-cal"},
			CurvePreferences: []tls.CurveID{tls.X25519}, SessionTicketsDisabled: true, InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert,
		}
	}
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	for old, ends := range map[string][2]*tls.Config{"caller": {firstRelease(van), depot.TLS(false)}, "consumer": {van.TLS(true), firstRelease(depot)}} {
		client := tls.Client(must.Get(net.Dial("tcp", listener.Addr().String())), ends[0])
		server, serverDone := tls.Server(must.Get(listener.Accept()), ends[1]), make(chan error, 1)
		defer server.Close()
		defer client.Close()
		go func() { serverDone <- server.Handshake() }()
		if err := client.Handshake(); err != nil {
			t.Fatalf("with an old %s: %v", old, err)
		} else if err := <-serverDone; err != nil || Peer(server) != van.Identity || Peer(client) != depot.Identity {
			t.Errorf("with an old %s: %v", old, err)
		}
	}
}

// A later release uses a critical extension for anything that an earlier release must not ignore.
func TestLaterCredentialIsRefused(t *testing.T) {
	ca := frozenCA()
	old := must.Get(Load(frozen+"north.key", trusting(ca))).pair.Leaf
	for _, critical := range []bool{false, true} {
		later := *old
		later.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 999, 1}, Critical: critical}} // 2.999 is the OID arc for examples
		der := must.Get(x509.CreateCertificate(rand.Reader, &later, &x509.Certificate{RawSubject: old.RawIssuer}, old.PublicKey, ca.X509Signer()))
		if _, err := trusting(ca).check(must.Get(x509.ParseCertificate(der))); (err != nil) != critical || critical && !strings.Contains(err.Error(), "a later release") {
			t.Errorf("critical: %t; %v", critical, err)
		}
	}
}
