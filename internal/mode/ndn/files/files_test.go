package files

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/content/repo"
	"broadside/internal/mode"
	"broadside/internal/mode/ndn/face"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
	"broadside/internal/test/must"
)

// A pair is a device that fetches files (near), and a neighbour that has them (far).
type pair struct {
	t              *testing.T
	ca             *certs.CA
	signer         *certs.Signer
	near, far      *Producer
	content        map[string][]byte
	alter          func(packet.Packet) packet.Packet // changes each packet that comes from the neighbour
	outstanding    int
	maxOutstanding int
}

var sizes = map[string]int{"empty": 0, "one": segmentSize, "a b/ä": segmentSize + 1, "chunk": chunkSize, "large": 3*chunkSize + 1}

func newPair(t *testing.T) *pair {
	random, folder, dir := rand.NewChaCha8([32]byte{}), t.TempDir(), t.TempDir()
	p := &pair{t: t, ca: must.Get(certs.NewCA(random)), content: map[string][]byte{}, alter: func(p packet.Packet) packet.Packet { return p }}
	p.signer = must.Get(p.ca.Issue(random, "maps", 1))
	for name, size := range sizes {
		p.content[name] = make([]byte, size)
		must.Get(random.Read(p.content[name]))
		must.Do(errors.Join(os.MkdirAll(filepath.Dir(filepath.Join(folder, name)), 0o755), os.WriteFile(filepath.Join(folder, name), p.content[name], 0o644)))
	}
	must.Get(repo.Publish(t.Context(), dir, folder, p.signer, repo.Options{}))
	p.near, p.far = p.device(), p.device()
	source := must.Get(importer.OpenFolder(dir))
	defer source.Close()
	must.Get(importer.Import(t.Context(), source, p.far.Store, pattern.List{must.Get(pattern.Parse("*"))}, func(importer.Progress) {}))
	up, asked := p.near.Forwarder.AddApplication("neighbour")
	down, answered := p.far.Forwarder.AddApplication("asker")
	p.near.Forwarder.AddRoute(forward.Route{Prefix: Root, Face: up})
	go func() {
		for t.Context().Err() == nil {
			select {
			case d := <-asked:
				p.outstanding++
				p.maxOutstanding = max(p.maxOutstanding, p.outstanding)
				time.AfterFunc(5*time.Millisecond, func() { p.far.Forwarder.Receive(down, d.Packet) })
			case d := <-answered:
				p.outstanding--
				p.near.Forwarder.Receive(up, p.alter(d.Packet))
			case <-t.Context().Done():
			}
		}
	}()
	time.Sleep(time.Second)
	return p
}

func (p *pair) device() *Producer {
	d := &Producer{Trust: certs.NewTrust(p.ca.Authority()), Forwarder: forward.New(new(mode.Counters))}
	d.Store = must.Get(filestore.Open(p.t.TempDir(), d.Trust))
	p.t.Cleanup(func() { must.Do(d.Store.Close()) })
	go d.Run(p.t.Context()) //nolint:errcheck // it never returns an error
	return d
}

// A oneConnListener is a listener that accepts a single connection.
type oneConnListener struct {
	net.Listener
	conns chan net.Conn
}

func (l oneConnListener) Accept() (net.Conn, error) {
	conn, ok := <-l.conns
	if ok {
		return conn, nil
	}
	return nil, context.Canceled
}

func (l oneConnListener) Close() error { return nil }

func (p *pair) get(name string, authority certs.Authority) ([]byte, error) {
	client, server := net.Pipe()
	l := oneConnListener{conns: make(chan net.Conn, 1)}
	spool := must.Get(os.Create(filepath.Join(p.t.TempDir(), "spool")))
	defer spool.Close()
	l.conns <- server
	close(l.conns)
	go face.Faces{Forwarder: p.near.Forwarder, Counters: new(mode.Counters)}.Accept(p.t.Context(), l, true) //nolint:errcheck // it ends with the test
	_, err := Get(p.t.Context(), client, certs.NewTrust(authority), File{"maps", name}, spool, func(_, _ uint64) {})
	return must.Get(os.ReadFile(spool.Name())), err
}

func TestEverySizeArrivesThroughLoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, random := newPair(t), rand.New(rand.NewPCG(1, 0))
		if _, err := p.get("large", p.ca.Authority()); err != nil || p.maxOutstanding < 32 {
			t.Fatalf("at most %d Interests were out: %v", p.maxOutstanding, err)
		}
		time.Sleep(contentFreshness)
		p.alter = func(answer packet.Packet) packet.Packet {
			return []packet.Packet{answer, answer, {}}[random.IntN(3)]
		}
		for name, content := range p.content {
			if got, err := p.get(name, p.ca.Authority()); err != nil || !bytes.Equal(got, content) {
				t.Errorf("%s: %d bytes, %v", name, len(got), err)
			}
		}
	})
}

func TestWhatIsRefused(t *testing.T) {
	other := must.Get(certs.NewCA(rand.NewChaCha8([32]byte{9})))
	for _, c := range []struct {
		name  string
		setUp func(*pair)
		want  error
	}{
		{"absent", func(*pair) {}, errNotFound},
		{"one", func(p *pair) {
			must.Get(p.near.Store.AddProvider(p.signer.Provider()))
			catalogue := must.Get(p.far.Store.Signed(certs.NewFileID("maps", "")))
			in := must.Get(p.near.Store.Begin(catalogue))
			must.Do(in.Write(0, 1, must.Get(p.far.Store.Read(&catalogue.Certificate, nil, 0, 1))))
			must.Get(p.near.Store.Begin(must.Get(p.signer.Sign([]certs.Certificate{{Name: "one", Version: 2, Withdrawn: true}}))[0]))
			must.Get(p.near.Store.Commit())
			time.Sleep(time.Second)
		}, errWithdrawn},
		{"one", func(p *pair) { p.ca = other }, certs.ErrUntrusted},
		{"one", func(p *pair) { must.Get(p.near.Store.AddProvider(p.ca.Revoke(p.signer.Provider()))) }, certs.ErrRetired},
		{"one", func(p *pair) { must.Get(p.far.Store.AddProvider(p.ca.Revoke(p.signer.Provider()))) }, errNotFound},
		{"one", func(p *pair) { p.alter = func(packet.Packet) packet.Packet { return packet.Packet{} } }, errTimeout},
		{"large", func(p *pair) {
			p.alter = func(answer packet.Packet) packet.Packet {
				if parts := answer.Data.Name.Components(); parts[len(parts)-1].String() == "seg=7" {
					answer.Data = packet.Data{Name: answer.Data.Name, Content: make([]byte, segmentSize)}.Seal()
				}
				return answer
			}
		}, certs.ErrAltered},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := newPair(t)
			c.setUp(p)
			if _, err := p.get(c.name, p.ca.Authority()); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
		})
	}
}

func FuzzCertificate(f *testing.F) {
	random := rand.NewChaCha8([32]byte{})
	ca := must.Get(certs.NewCA(random))
	signer := must.Get(ca.Issue(random, "maps", 1))
	signed, record := must.Get(signer.Sign([]certs.Certificate{{Name: "a", Version: 1, Size: 7}}))[0], signer.Provider().Marshal()
	f.Add(slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(record))), record, signed.Marshal()))
	f.Add([]byte(File{"maps", "a/b"}.ndnName().WithNumber(packet.Version, 1)))
	trust := certs.NewTrust(ca.Authority())
	f.Fuzz(func(t *testing.T, b []byte) {
		if c, err := checkCertificate(b, trust, File{"maps", "a"}); err == nil && c.InstanceID() != signed.InstanceID() {
			t.Fatalf("accepted %+v", c)
		}
		name, _ := packet.ParseName(b)
		if file, _, ok := ParseName(name); ok && !name.HasPrefix(file.ndnName()) {
			t.Fatalf("%s is taken for %s", name, file)
		}
	})
}
