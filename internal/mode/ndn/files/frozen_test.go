package files

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/mode/ndn/packet"
	"broadside/internal/test/must"
)

// The files in testdata/frozen were made by the first release. Never regenerate them. They hold
// version 3 of a file, signed with its provider's second key. Their nonces are 0.

var (
	frozenFile    = File{"maps", "uk/a b.txt"}
	frozenContent = bytes.Repeat([]byte("0123456789"), 121)
)

func frozen(file string) []byte { return must.Get(os.ReadFile("testdata/frozen/" + file)) }

func frozenPacket(file string) packet.Packet { return must.Get(new(packet.Link).Read(frozen(file))) }

func frozenTrust() *certs.Trust {
	return certs.NewTrust(must.Get(certs.ParseAuthority(strings.TrimSpace(string(frozen("authority"))))))
}

func TestFrozenDataIsStillSent(t *testing.T) {
	p := &Producer{Trust: frozenTrust()}
	p.Store = must.Get(filestore.Open(t.TempDir(), p.Trust))
	defer p.Store.Close()
	content := frozenPacket("certificate.data").Data.Content
	end := 2 + binary.BigEndian.Uint16(content)
	must.Get(p.Store.AddProvider(must.Get(certs.ParseProvider(content[2:end]))))
	must.Do(must.Get(p.Store.Begin(must.Get(certs.ParseSigned(content[end:])))).Write(0, 1, frozenContent))
	must.Get(p.Store.Commit())
	for _, kind := range []string{"provider", "certificate", "metadata", "segment0", "segment1"} {
		i := frozenPacket(kind + ".interest").Interest
		if d, _ := p.answer(i.Name, false); d == nil || !i.Matches(d) || !bytes.Equal(d.Marshal(), frozen(kind+".data")) {
			t.Errorf("%s is answered with %+v", i.Name, d)
		}
	}
}

// getFrozen runs Get against a fake forwarder that answers only the frozen Interests.
func getFrozen(t *testing.T, change func(kind string, d *packet.Data) *packet.Data) (*certs.Certificate, []byte, error) {
	client, server := net.Pipe()
	done, answers := make(chan struct{}), make(chan []byte, 1024)
	go func() {
		defer close(done)
		for answer := range answers {
			_, _ = server.Write(answer) // the client may have finished
		}
	}()
	go func() {
		defer close(answers)
		defer server.Close()
		in, kinds := bufio.NewReader(server), []string{"provider", "certificate", "segment0", "segment1"}
		for frame, err := packet.ReadFrame(in); err == nil; frame, err = packet.ReadFrame(in) {
			i := must.Get(new(packet.Link).Read(frame)).Interest
			i.Nonce = 0
			at := slices.IndexFunc(kinds, func(kind string) bool { return bytes.Equal(i.Marshal(), frozen(kind+".interest")) })
			if at < 0 {
				t.Errorf("it has sent %+v", i)
				return
			}
			answers <- change(kinds[at], frozenPacket(kinds[at]+".data").Data).Marshal()
		}
	}()
	spool := must.Get(os.Create(filepath.Join(t.TempDir(), "spool")))
	defer spool.Close()
	c, err := Get(t.Context(), client, frozenTrust(), frozenFile, spool, func(_, _ uint64) {})
	<-done
	return c, must.Get(os.ReadFile(spool.Name())), err
}

func TestFrozenDataIsStillFetched(t *testing.T) {
	c, content, err := getFrozen(t, func(_ string, d *packet.Data) *packet.Data { return d })
	if err != nil || c.Version != 3 || c.KeySerial != 2 || !bytes.Equal(content, frozenContent) {
		t.Errorf("%+v with %d bytes: %v", c, len(content), err)
	}
	_, value, _, _ := packet.Cut(frozenPacket("metadata.data").Data.Content)
	if name, _ := packet.ParseName(value); name.String() != "/broadside/maps/uk/a%20b.txt/v=4294967299" {
		t.Errorf("the metadata names %s", name)
	}
}

func TestLaterCertificateIsRefusedAsSuch(t *testing.T) {
	recordSize := int(binary.BigEndian.Uint16(frozenPacket("certificate.data").Data.Content))
	for _, formatAt := range []int{2, 2 + recordSize} {
		_, content, err := getFrozen(t, func(kind string, d *packet.Data) *packet.Data {
			if kind == "certificate" {
				d.Content[formatAt] = 200
			}
			return d.Seal()
		})
		if !errors.Is(err, certs.ErrFormat) || len(content) > 0 {
			t.Errorf("%d bytes: %v", len(content), err)
		}
	}
}
