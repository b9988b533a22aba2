package credential

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"net"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/internal/test/must"
)

func trusting(ca *certs.CA, deny ...string) Policy {
	return Policy{func() []certs.Authority { return []certs.Authority{ca.Authority()} }, deny}
}

func TestProducerCannotPoseAsAConsumer(t *testing.T) {
	ca := must.Get(certs.NewCA(rand.Reader))
	van := must.Get(parse(must.Get(Issue(ca, Identity{"van-7", "producer"})), trusting(ca)))
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	for role, want := range map[string]string{"producer": "thief is no consumer", "consumer": "", "both": ""} {
		near := must.Get(net.Dial("tcp", listener.Addr().String()))
		far := must.Get(listener.Accept())
		defer far.Close()
		server := tls.Server(far, must.Get(parse(must.Get(Issue(ca, Identity{"thief", role})), trusting(ca))).TLS(false))
		serverOK := make(chan bool)
		go func() { serverOK <- server.Handshake() == nil }()
		err := tls.Client(near, van.TLS(true)).Handshake()
		_ = near.Close()
		gotCredential := <-serverOK
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) || gotCredential != (want == "") {
			t.Errorf("%s: %v", role, err)
		}
	}
}

func TestOwnCredentialIsChecked(t *testing.T) {
	ca, other := must.Get(certs.NewCA(rand.Reader)), must.Get(certs.NewCA(rand.Reader))
	text := must.Get(Issue(ca, Identity{"van-7", "producer"}))
	must.Get(parse(bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")), trusting(ca)))
	for want, try := range map[string]func() (*Credential, error){
		"not from a CA":        func() (*Credential, error) { return parse(text, trusting(other)) },
		"is in `deny`":         func() (*Credential, error) { return parse(text, trusting(ca, "van-7")) },
		"not a CAL credential": func() (*Credential, error) { return parse(ca.Marshal(), trusting(ca)) },
		"no valid name": func() (*Credential, error) {
			return parse(must.Get(Issue(ca, Identity{"../up", "both"})), trusting(ca))
		},
	} {
		if _, err := try(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	ca := must.Get(certs.NewCA(bytes.NewReader(make([]byte, 32))))
	f.Add(must.Get(Issue(ca, Identity{"van-7", "producer"})))
	f.Fuzz(func(t *testing.T, text []byte) {
		if c, err := parse(text, trusting(ca)); err == nil && c.Identity != (Identity{"van-7", "producer"}) {
			t.Fatalf("it has become %+v", c.Identity)
		}
	})
}
